"""What a snapshot keeps of its build, and what a later build on top of it takes over."""

import os
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from graphexp.engine.model.priors import Floats
from graphexp.engine.snapshot import Snapshot, open_snapshot
from graphexp.errors import InputError, SnapshotError
from graphexp.inputs.building.side_tables import SIDE_TABLES, Tables
from graphexp.inputs.tables.summary import Summary

NOTES_VERSION = 1
# These describe a team's exports. The rest (header, sheet, repeats, ...) describe one file.
LASTING_READ_OPTIONS = (
    *("columns", "layout", "encoding", "decimal", "date_order", "time_unit"),
    *("spam_label", "genuine_label", "labels_by"),
)


@dataclass(frozen=True)
class Base:
    """The snapshot that a build adds to. The empty `Base()` stands for none."""

    snapshot: Snapshot | None = None
    tables: Tables = field(default_factory=dict)
    potentials: dict[str, Floats] | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def open(cls, source: Snapshot | str | os.PathLike[str]) -> Self:
        snapshot = source if isinstance(source, Snapshot) else open_snapshot(source)
        if not snapshot.is_review_network:
            raise InputError(
                f"{snapshot.path} is no review network, so reviews cannot be added to it. "
                "Build from the whole tables instead."
            )
        stored = {name: snapshot.table(name) for name in ("reviews", *SIDE_TABLES)}
        tables = {name: table for name, table in stored.items() if table is not None}
        return cls(snapshot, tables, snapshot.potentials, _build_notes(snapshot)["settings"])

    def settled(self, **given: Any) -> dict[str, Any]:
        """Each setting as given, else as in this base; those that neither has are left out."""
        merged = {key: self.settings.get(key) if it is None else it for key, it in given.items()}
        return {key: value for key, value in merged.items() if value is not None}


def notes_of(summary: Summary, settings: dict[str, Any]) -> dict[str, Any]:
    return {"build": {"version": NOTES_VERSION, "summary": asdict(summary), "settings": settings}}


def summary_of(snapshot: Snapshot) -> Summary:
    """The summary of the build that made a snapshot: its counts, and every rule that applied."""
    return Summary(**_build_notes(snapshot)["summary"])


def _build_notes(snapshot: Snapshot) -> dict[str, Any]:
    notes: dict[str, Any] = snapshot.notes.get("build", {})
    if notes.get("version") != NOTES_VERSION:
        raise SnapshotError(
            f"{snapshot.path} has no record of its build that this release can read. "
            "Upgrade graphexp-audit, or build it again from its tables."
        )
    return notes
