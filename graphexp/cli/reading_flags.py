"""The flags that say how to read tables, which `build` and `ingest` share."""

from dataclasses import dataclass
from typing import Annotated, Any

from graphexp.cli.flags import options_under
from graphexp.errors import InputError, quoted

_reading_option = options_under("Reading the tables")


@dataclass(frozen=True)
class ReadingFlags:
    column: Annotated[
        list[str] | None,
        _reading_option(
            "ROLE=NAME",
            "Say which column has a role, by its name, its position or a path into objects, as "
            "in product=sku, product=2 or reviewer=author.id. You can repeat this flag.",
        ),
    ] = None
    layout: Annotated[
        str | None,
        _reading_option(
            "NAME",
            "The columns of a public review file that has no header: yelp-metadata, yelpchi, "
            "amazon-2014, amazon-2018 or bitcoin.",
        ),
    ] = None
    header: Annotated[
        bool | None,
        _reading_option(
            None, "Whether the first row is a header. Default: detected.", "--header/--no-header"
        ),
    ] = None
    separator: Annotated[
        str | None,
        _reading_option(
            "CHAR", "The character between cells, or the word tab or space. Default: detected."
        ),
    ] = None
    encoding: Annotated[
        str | None,
        _reading_option("NAME", "The encoding of files that are not UTF-8, such as cp1251."),
    ] = None
    sheet: Annotated[str | None, _reading_option("NAME", "The sheet to read from a workbook.")] = (
        None
    )
    decimal: Annotated[
        str | None, _reading_option("MARK", "The decimal mark in numbers: point or comma.")
    ] = None
    date_order: Annotated[
        str | None,
        _reading_option("ORDER", "The order of day, month and year in dates: dmy, mdy or ymd."),
    ] = None
    time_unit: Annotated[
        str | None,
        _reading_option("UNIT", "The unit of times that are numbers: s, ms, us, ns or days."),
    ] = None
    spam_label: Annotated[str | None, _reading_option("VALUE", "The label that means spam.")] = None
    genuine_label: Annotated[
        str | None, _reading_option("VALUE", "The label that means genuine.")
    ] = None
    random_labels: Annotated[
        bool,
        _reading_option(
            None,
            "The labels are a random sample, within each verdict. Partial labels give a miss rate "
            "only with this, or with weights.",
            "--random-labels",
        ),
    ] = False
    unlabelled_genuine: Annotated[
        bool,
        _reading_option(
            None,
            "Only spam is marked, so a review without a label is genuine.",
            "--unlabelled-genuine",
        ),
    ] = False
    labels_by: Annotated[
        str | None, _reading_option("KIND", "What the ids in --labels are: review or reviewer.")
    ] = None
    repeats: Annotated[
        str | None,
        _reading_option(
            "WHICH", "Which of two rows that contradict or copy each other to keep: first or last."
        ),
    ] = None
    skip_incomplete: Annotated[
        bool,
        _reading_option(
            None, "Leave out rows that lack an id, and count them.", "--skip-incomplete"
        ),
    ] = False
    comments: Annotated[
        bool | None,
        _reading_option(
            None,
            "Whether lines that start with # or % are comments. Default: detected.",
            "--comments/--no-comments",
        ),
    ] = None
    product_id: Annotated[
        str | None,
        _reading_option(
            "ID", "The product of all the reviews, if their table has no product column."
        ),
    ] = None
    anonymous: Annotated[
        list[str] | None,
        _reading_option(
            "NAME",
            "A reviewer id that stands for nobody, as Anonymous does. Each of its reviews gets "
            "an account of its own. You can repeat this flag.",
        ),
    ] = None
    not_anonymous: Annotated[
        list[str] | None,
        _reading_option(
            "NAME",
            "A reviewer id that is one real account, whatever it looks like. You can repeat this "
            "flag.",
        ),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The keywords of `ReadOptions`."""
        keywords = dict(vars(self))
        keywords["columns"] = _parse_column_flags(keywords.pop("column") or [])
        return keywords


def _parse_column_flags(flag_values: list[str]) -> dict[str, str]:
    """Turn each `--column ROLE=NAME` into an entry of the `columns` keyword."""
    from graphexp.inputs.tables.options import standard_column_key

    columns: dict[str, str] = {}
    for value in flag_values:
        role, equals_sign, name = value.partition("=")
        if not equals_sign:
            raise InputError(f"--column is {quoted(value)}; write ROLE=NAME, as in product=sku.")
        key = standard_column_key(role)
        if columns.setdefault(key, name) != name:
            raise InputError(f"--column gives {quoted(key)} two columns; leave one out.")
    return columns


def parse_link_flags(flag_values: list[str] | None) -> dict[str, str]:
    """Turn each `--link KIND=COLUMN` into an entry of the `links` keyword."""
    columns: dict[str, str] = {}
    for value in flag_values or ():
        kind, equals_sign, name = (part.strip() for part in value.partition("="))
        if not equals_sign:
            raise InputError(
                f"--link is {quoted(value)}; write KIND=COLUMN, as in device=device_id."
            )
        if columns.setdefault(kind, name) != name:
            raise InputError(
                f"--link gives {quoted(kind)} two columns, and a review has one link of each kind. "
                "Leave one out, or give it a kind of its own."
            )
    return columns
