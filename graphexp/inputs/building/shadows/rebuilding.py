"""Builds a snapshot's own tables again, under another detector."""

from typing import Any

from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.fit import for_links
from graphexp.engine.snapshot import Snapshot, store
from graphexp.engine.snapshot.write import Lineage, scratch_folder_for, write_snapshot
from graphexp.inputs.building.history.earlier_build import Base, notes_of
from graphexp.inputs.building.history.history_tables import keep_first_flags
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.summary import Summary
from graphexp.storage import Location


def rebuilt(
    snapshot: Snapshot,
    detector: Detector,
    notes: dict[str, Any],
    out: Location,
    succession: store.Succession | None = None,
) -> Snapshot:
    """It has the snapshot's position. With a `succession` it is a shadow's promotion."""
    with spilling.within_memory(None, scratch_folder_for(out)):
        base, summary = Base.of(snapshot), Summary()
        summary.note(f"Built the tables of the snapshot {snapshot.id} under another detector.")
        keep_first_flags(base.tables, snapshot)
        detector = for_links(detector, snapshot.shape.further_links)
        network = review_network(base.tables, detector, base.settings.get("rating_scale"), summary)
        settings = snapshot.manifest.get("event_settings")
        lineage = Lineage(
            snapshot.position,
            succession or store.Succession(),
            settings,
            is_private=succession is None,
        )
        return write_snapshot(
            network,
            out,
            bp=base.bp_options(),
            notes=notes_of(summary, base.settings) | notes,
            lineage=lineage,
        )
