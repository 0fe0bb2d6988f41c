"""What a snapshot keeps of its build, and what a later build on top of it takes over."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import polars as pl

from graphexp.engine.inference.bp import BPOptions
from graphexp.engine.live.ledger import Ledger, open_with_ledger
from graphexp.engine.live.stored_tables import REMOVED_TABLE, UNLOGGED_TABLES
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import (
    FLAGGED_COLUMN,
    LAST_VERSION_WITH_BLANK_FLAGS,
    OWN_THRESHOLD_TABLE,
)
from graphexp.errors import InputError, SnapshotError
from graphexp.inputs.building.columns.label_weights import WEIGHT_TABLES
from graphexp.inputs.building.history.history_tables import HISTORY_TABLES, continued
from graphexp.inputs.building.reviews.side_tables import SIDE_TABLES, Tables
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.spam_columns import with_blanks_passed
from graphexp.inputs.tables.summary import Summary
from graphexp.storage import Location, LocationLike

NOTES_VERSION = 1
# A later build takes over these options, which hold for all of a team's exports. The others, such
# as header, sheet and repeats, hold for one file only.
LASTING_READ_OPTIONS = (
    "columns",
    "layout",
    "encoding",
    "decimal",
    "date_order",
    "time_unit",
    "spam_label",
    "genuine_label",
    "labels_by",
    "anonymous",
    "not_anonymous",
)
_EVENT_SETTINGS = ("anonymous", "not_anonymous", "rating_scale", "links", "link_key_check")


@dataclass(frozen=True)
class Base:
    """The snapshot that a build adds to. The empty `Base()` stands for none."""

    snapshot: Snapshot | None = None
    tables: Tables = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    position: int = 0
    """That of the last event in the tables."""
    events_from: Location | None = None
    """The store whose ledger has added to the snapshot's tables."""

    @classmethod
    def open(cls, source: Snapshot | LocationLike, *, with_history: bool = False) -> Self:
        """Load a snapshot. Of a store, the tables also get the later events in its ledger.

        `with_history` makes sure of a live store's history, even if there is no such event.
        """
        snapshot, ledger = open_with_ledger(source)
        if with_history and snapshot.store:
            ledger = Ledger(snapshot.store)
        base = cls.of(snapshot)
        if ledger is None:
            return base
        position = ledger.last_position() if ledger.has_news_for(snapshot) else snapshot.position
        replay = continued(base.tables, snapshot, ledger, position)
        return replace(base, tables=replay.tables, position=position, events_from=ledger.root)

    @classmethod
    def of(cls, snapshot: Snapshot) -> Self:
        """Load the tables and settings of a review network's snapshot."""
        if not snapshot.is_review_network:
            raise InputError(
                f"{snapshot.source} is not a review network, so reviews cannot be added to it. "
                "Build from the whole tables instead."
            )
        names = ("reviews", *SIDE_TABLES, REMOVED_TABLE, *WEIGHT_TABLES.values(), *HISTORY_TABLES)
        stored = filter(
            snapshot.table_columns, (*names, *UNLOGGED_TABLES.values(), OWN_THRESHOLD_TABLE)
        )
        tables = {name: read_table(snapshot, name) for name in stored}
        if (
            snapshot.manifest["version"] <= LAST_VERSION_WITH_BLANK_FLAGS
            and FLAGGED_COLUMN in tables["reviews"]
        ):
            flags = with_blanks_passed(tables["reviews"][FLAGGED_COLUMN], "", Summary())
            tables["reviews"] = tables["reviews"].with_columns(flags)
        settings = _build_notes(snapshot)["settings"]
        return cls(snapshot, tables, settings, snapshot.position)

    def bp_options(self) -> BPOptions:
        return BPOptions(**self.fill_in_settings(damping=None, tolerance=None, max_sweeps=None))

    def fill_in_settings(self, **given: Any) -> dict[str, Any]:
        """Replace each None by this base's setting, and leave it out if the base has none."""
        settings = {}
        for name, given_value in given.items():
            value = self.settings.get(name) if given_value is None else given_value
            if value is not None:
                settings[name] = value
        return settings


def read_table(snapshot: Snapshot, name: str) -> pl.DataFrame:
    with snapshot.files.reader(f"{name}.parquet") as file:
        scan = pl.scan_parquet(file)
        spilling.make_room(
            scan.select(pl.len()).collect().item(), len(snapshot.table_columns(name))
        )
        return spilling.collect(scan)


def placeholders_of(live_graph: Snapshot) -> Base:
    """A live graph's placeholders hold for every build of it, as they do for every event."""
    settings = live_graph.build_settings
    names = settings.keys() & {"anonymous", "not_anonymous"}
    return Base(settings={name: settings[name] for name in names})


def lasting_read_settings(given: ReadOptions, earlier: Base) -> dict[str, Any]:
    """Return the read options that later builds take over: as given, or else as in the base."""
    lasting = {name: getattr(given, name) for name in LASTING_READ_OPTIONS}
    # Naming one role's column does not forget the columns that the base named for other roles.
    lasting["columns"] = {**earlier.settings.get("columns", {}), **given.columns} or None
    # The words add up too. One that is given as the opposite now leaves the base's list.
    for name, opposite in (("anonymous", given.not_anonymous), ("not_anonymous", given.anonymous)):
        dropped = {word.lower() for word in opposite or ()}
        kept = [word for word in earlier.settings.get(name, []) if word.lower() not in dropped]
        lasting[name] = list(dict.fromkeys([*kept, *getattr(given, name)]))
        if not lasting[name] and name not in earlier.settings:
            lasting[name] = None
    return earlier.fill_in_settings(**lasting)


def event_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Return those of a build's settings that decide how a live graph takes events."""
    return {name: settings[name] for name in _EVENT_SETTINGS if settings.get(name)}


def notes_of(summary: Summary, settings: dict[str, Any]) -> dict[str, Any]:
    """Return what a snapshot's manifest keeps of its build. The keys are a stored format."""
    return {"build": {"version": NOTES_VERSION, "summary": asdict(summary), "settings": settings}}


def summary_of(snapshot: Snapshot) -> Summary:
    """Tell how the tables of a snapshot were read.

    Args:
        snapshot: An open snapshot, made by `build_reviews`, `build_graph` or `graphexp build`.

    Returns:
        The build's summary: its `counts`, how often each of the `rules` applied, the `features`
        behind computed priors, and its `notes` and `warnings` as sentences.

    Raises:
        SnapshotError: The snapshot has no record of its build that this release can read.
    """
    return Summary(**_build_notes(snapshot)["summary"])


def _build_notes(snapshot: Snapshot) -> dict[str, Any]:
    notes: dict[str, Any] = snapshot.notes.get("build", {})
    if notes.get("version") != NOTES_VERSION:
        raise SnapshotError(
            f"{snapshot.source} has no record of its build that this release can read. "
            "Upgrade graphexp-audit, or build it again from its tables."
        )
    return notes
