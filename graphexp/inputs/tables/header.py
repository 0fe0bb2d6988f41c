"""Matches the names in a table's header to roles, such as `reviewer` or `rating`."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.schemas import LAYOUTS, Schema, is_free_text, link_role, simplified

MAX_COLUMNS = 4096

_LISTED_NAME_LENGTH = 40
_SIDE_TABLES = (
    "reviewers",
    "products",
    "labels",
    "decisions",
    "scores",
    "removals",
    "reinstatements",
)
_ID_ROLES = ("reviewer", "product", "node")


class HeaderScore(NamedTuple):
    """How much a row looks like a table's header. The greater of two scores is the better."""

    has_required_roles: bool = False
    role_count: int = 0
    """The number of roles that the row names."""


class RoleMatcher:
    """Finds each role's column in one table, from its schema and from the user's options."""

    def __init__(self, schema: Schema, options: ReadOptions) -> None:
        self.schema = schema
        self.options = options
        self.layout_roles: tuple[str, ...] = ()
        """The role of each column under `--layout`, which describes review tables only."""
        if options.layout and schema.holds_reviews:
            self.layout_roles = LAYOUTS[options.layout].roles
        self.applied_keys: set[str] = set()
        """The keys of `options.columns` that `assign` has made use of."""

        # For each role that `--column` mentions: its key there, and the column that it asks for.
        self._key_by_role: dict[str, str] = {}
        self._choice_by_role: dict[str, str] = {}
        for role in schema.roles:
            for key in (role, f"{schema.name}.{role}"):  # The more specific key wins.
                # A plain `time` is when a review was written, which is not when it was decided.
                if key in options.columns and (schema.name, key) != ("decisions", "time"):
                    self._key_by_role[role] = key
                    self._choice_by_role[role] = str(options.columns[key])
        self._link_choices = {link_role(kind): each for kind, each in schema.links.items()}
        self._chosen_links: dict[str, str] = {}

    def score(self, cells: Sequence[str]) -> HeaderScore:
        """Rate a row as a possible header, by the roles that its cells name."""
        names = set(map(simplified, cells)) - {""}
        named_roles = set()
        for role, name_groups in self.schema.roles.items():
            has_known_name = not names.isdisjoint(" ".join(name_groups).split())
            choice = self._choice_by_role.get(role, "")
            has_chosen_name = not choice.isdecimal() and (
                simplified(choice) in names or any(self.field_path(role, cell) for cell in cells)
            )
            if has_known_name or has_chosen_name:
                named_roles.add(role)
        return HeaderScore(named_roles.issuperset(self.schema.required), len(named_roles))

    def assign(
        self,
        table_name: str,
        names: Sequence[str],
        has_header: bool,
        folder_keys: Sequence[str] = (),
    ) -> dict[str, int]:
        """Find the column of each role: by `--column`, else by a known name, else by position.

        Args:
            table_name: What messages call the table.
            names: The name of each column. They are all empty if there is no header.
            has_header: Whether the table has a header.
            folder_keys: The names of further columns, whose indexes follow those of `names`. They
                get only the roles that the file leaves open: its own time beats a folder's day.

        Returns:
            The index of each role's column. Optional roles without a column are left out.

        Raises:
            InputError: A required role has no column, or the match is ambiguous.
        """
        all_names = [*names, *folder_keys]
        self.applied_keys = set()
        index_by_role = self._assign_by_choice(all_names)
        open_roles = [
            role
            for role in self.schema.roles
            if self._key_by_role.get(role) not in self.applied_keys
        ]

        def taken() -> list[int]:
            """Several roles may take their fields from one column of objects."""
            pairs = index_by_role.items()
            return [index for role, index in pairs if not self.field_path(role, all_names[index])]

        def assign_by_known_names(candidates: Sequence[str]) -> None:
            for role in open_roles:
                if role not in index_by_role:
                    index = self._find_by_known_name(table_name, role, candidates, taken())
                    if index is not None:
                        index_by_role[role] = index

        assign_by_known_names(names)
        if self.score(names).role_count == 0:
            for index, role in enumerate(self._roles_by_position(table_name, len(names))):
                if role in open_roles and index not in index_by_role.values():
                    index_by_role[role] = index
        if folder_keys:
            assign_by_known_names([""] * len(names) + list(folder_keys))

        for role in self.schema.required:
            if role in index_by_role or self._may_lack(role, has_header):
                continue
            if has_header:
                raise self.missing_column_error(table_name, role, all_names)
            raise self._missing_header_error(table_name, role, len(names))
        for index, role_count in Counter(taken()).items():
            if role_count > 1:
                raise InputError(
                    f"{table_name}: --column gives two roles to column {index + 1}. "
                    "Choose a different column for each role."
                )
        self._assign_links(table_name, all_names, index_by_role)
        return index_by_role

    def _assign_links(
        self, table_name: str, names: Sequence[str], index_by_role: dict[str, int]
    ) -> None:
        """Links come last, so that none silently takes the column of the time or the reviewer."""
        for role, choices in self._link_choices.items():
            for choice in choices:
                self._chosen_links[role] = choice
                index = self._find_by_choice(role, choice, names)
                if index is not None:
                    break
            else:
                continue
            holders = [other for other, taken in index_by_role.items() if taken == index]
            if holders and not self.field_path(role, names[index]):
                raise InputError(
                    f"{table_name}: column {quoted(choice)} is the {holders[0]} already, so it "
                    f"cannot be the {role} too. Name another column with --link KIND=COLUMN."
                )
            index_by_role[role] = index

    def field_path(self, role: str, name: str) -> list[str]:
        """The steps into the column `name` that `--column` asks for, as `author.id` does."""
        choice = self._chosen_links.get(role) or self._choice_by_role.get(role, "")
        if name and choice.startswith(f"{name}.") and simplified(choice) != simplified(name):
            return choice.removeprefix(f"{name}.").split(".")
        return []

    def key_of(self, role: str) -> str:
        """How `--column` names a role of this table."""
        return role if self.schema.is_main_table else f"{self.schema.name}.{role}"

    def flag_of(self, role: str) -> str:
        """The flag that names a role's column, up to its equals sign."""
        kinds = {link_role(kind): kind for kind in self.schema.links}
        return f"--link {kinds[role]}" if role in kinds else f"--column {self.key_of(role)}"

    def is_unused_free_text(self, name: str) -> bool:
        """Whether the column `name` holds free text that the build leaves out.

        Such a column can be most of a file, so it pays not to read or clean its cells.
        """
        if not self.schema.holds_reviews or not is_free_text(name):
            return False
        if any(
            choice.isdecimal() or simplified(choice.partition(".")[0]) == simplified(name)
            for choices in self._link_choices.values()
            for choice in choices
        ):
            return False
        # A choice by position could mean any column, and so this one too.
        return not any(
            choice.isdecimal()
            or simplified(choice) == simplified(name)
            or self.field_path(role, name)
            for role, choice in self._choice_by_role.items()
        )

    def _may_lack(self, role: str, has_header: bool) -> bool:
        """A review table may be that of one product. The build decides whether it is."""
        if role != "product" or not self.schema.holds_reviews:
            return False
        if self.options.product_id is not None:
            return True
        return has_header and not self._choice_by_role.get(role)

    def _assign_by_choice(self, names: Sequence[str]) -> dict[str, int]:
        """The index of each column that `--column` asks for and that this table has."""
        index_by_role = {}
        for role, choice in self._choice_by_role.items():
            if not choice:  # The user wants this role to have no column.
                self.applied_keys.add(self._key_by_role[role])
                continue
            index = self._find_by_choice(role, choice, names)
            if index is not None:
                index_by_role[role] = index
                self.applied_keys.add(self._key_by_role[role])
        return index_by_role

    def _find_by_choice(self, role: str, choice: str, names: Sequence[str]) -> int | None:
        """Take `choice` as an exact name, a position, a loosely spelled name, or a path."""
        if choice in names:
            return names.index(choice)
        if choice.isdecimal():
            # A position without a table's name describes the review table, not those beside it.
            if self.schema.name in _SIDE_TABLES and self._key_by_role[role] == role:
                return None
            position = int(choice)
            return position - 1 if 1 <= position <= len(names) else None
        simple_choice = simplified(choice)
        simple_names = list(map(simplified, names))
        if simple_choice and simple_choice in simple_names:
            return simple_names.index(simple_choice)
        holders = [name for name in names if self.field_path(role, name)]
        return names.index(max(holders, key=len)) if holders else None

    def _find_by_known_name(
        self, table_name: str, role: str, names: Sequence[str], taken: Collection[int]
    ) -> int | None:
        """The column that has one of the role's known names, unless its index is `taken`."""
        matches = [index for index in self._best_matches(role, names) if index not in taken]
        if len(matches) > 1:
            candidates = [names[index] for index in matches]
            raise InputError(
                f"{table_name}: the columns {quoted_names(candidates)} could "
                f"each be the {role}. Choose one with --column {role}=NAME, where NAME is the "
                "column's name or its position, counted from 1."
            )
        return matches[0] if matches else None

    def _best_matches(self, role: str, names: Sequence[str]) -> list[int]:
        """The columns whose names are in the earliest of the role's groups that has any."""
        simple_names = list(map(simplified, names))
        for group in self.schema.roles[role]:
            matches = [index for index, name in enumerate(simple_names) if name in group.split()]
            if matches:
                return matches
        return []

    def _roles_by_position(self, table_name: str, width: int) -> tuple[str, ...]:
        """The role of each column in a table without known names. Empty if that is not known."""
        if self.layout_roles:
            if width != len(self.layout_roles):
                raise InputError(
                    f"{table_name} has {width} columns, but --layout {self.options.layout} has "
                    f"{len(self.layout_roles)}. Choose another layout, or give the columns' "
                    "positions, such as --column reviewer=1 --column product=2."
                )
            return self.layout_roles
        if width == len(self.schema.default_order):
            return self.schema.default_order
        return ()

    def missing_column_error(self, table_name: str, role: str, names: Sequence[str]) -> InputError:
        usual_name = f"{role}_id" if role in _ID_ROLES else role
        expected_name = self._choice_by_role.get(role) or usual_name
        return InputError(
            f"{table_name} has no {role} column ({quoted(expected_name)}); its columns are "
            f"{quoted_names(names)}. Name the right one with --column {role}=NAME."
        )

    def _missing_header_error(self, table_name: str, role: str, width: int) -> InputError:
        example = " ".join(
            f"--column {self.key_of(required_role)}={position}"
            for position, required_role in enumerate(self.schema.required, 1)
        )
        remedy = f"give the columns' positions, such as {example}"
        if self.schema.holds_reviews:
            fitting = [name for name, layout in LAYOUTS.items() if len(layout.roles) == width]
            remedy = f"name its layout with --layout ({', '.join(fitting or LAYOUTS)}), or {remedy}"
        return InputError(
            f"{table_name} has no header with known names, so it is unclear which of its {width} "
            f"columns is the {role}. Add a header, or {remedy}."
        )


def quoted_names(names: Sequence[str], most: int = 12) -> str:
    """Quote a user's names for a message. Those after the first `most` are only counted."""
    text = ", ".join(quoted(name, _LISTED_NAME_LENGTH) for name in names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


def check_width(table_name: str, width: int) -> None:
    """Refuse a table whose number of columns, `width`, is past the limit."""
    if width > MAX_COLUMNS:
        raise InputError(
            f"{table_name} has {width:,} columns, past the limit of {MAX_COLUMNS:,}. Save it with "
            "each row on a line of its own, and with only the columns that you need."
        )
