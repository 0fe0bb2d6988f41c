"""Publishes a shadow's own snapshot as the store's next build.

It has the tables and the position of the snapshot that serves. So the verdicts that change are
those on which the two detectors differ, and none that a compaction would have changed.
"""

from dataclasses import replace

from graphexp.common.detectors import GRAPH, OWN
from graphexp.engine.detector.file_format import detector_to_json
from graphexp.engine.detector.fit import for_links
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.replay import replayed, snapshot_serving_at
from graphexp.engine.live.served_detectors import identity_of, naming_notes, served_name
from graphexp.engine.live.switching import changed_verdicts
from graphexp.engine.shadows.changing import unused_name
from graphexp.engine.shadows.index import MOST_SHADOWS, Index, Promotion, Shadow, Shadows
from graphexp.engine.shadows.scored_counts import scored_counts
from graphexp.engine.shadows.switches import build_of, counted_switch
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.errors import GraphExpError
from graphexp.inputs.building.scoring.renewal import renewal_notes
from graphexp.inputs.building.shadows.rebuilding import rebuilt
from graphexp.inputs.building.shadows.run import ShadowRun
from graphexp.storage import Location
from graphexp.v1 import audit_pb2 as pb

_MOST_ATTEMPTS = 5  # Compactions wait for a promotion, so one that is killed each time must end.


def promote_if_asked(root: Location) -> None:
    """Make the open promotion, if there is one, and note in the index how that went.

    If it is cut short at any step, another call completes it.
    """
    shadows = Shadows(root)
    asked = shadows.read().promotion
    if asked is None or not asked.is_open:
        return
    outcome = replace(asked, attempts=asked.attempts + 1)

    def note(index: Index) -> None:
        if index.promotion and index.promotion.is_open and index.promotion.name == asked.name:
            index.promotion = outcome

    if asked.attempts >= _MOST_ATTEMPTS and not _serves(shadows, asked.name):
        outcome.problem = (
            f"Its build was cut short {asked.attempts} times. Give the worker more memory, and "
            "promote it again."
        )
    shadows.edit(note)
    if not outcome.is_open:
        return
    outcome = Promotion(name=asked.name, problem="Its build crashed; the worker's log says why.")
    try:
        promoted = _promote(shadows, open_snapshot(root), asked.name)
        outcome = Promotion(name=asked.name, build=build_of(root, promoted.id))
        shadows.note_roles(promoted)
    except store.OvertakenError:
        raise  # It stays open, for the snapshot that has become current.
    except GraphExpError as error:
        outcome.problem = str(error)
    except Exception:
        shadows.edit(note)  # Compactions must not wait for it for ever.
        raise
    shadows.edit(note)


def preview_of(run: ShadowRun, position: int, serving: Snapshot | None = None) -> pb.DetectorSwitch:
    """Count the verdicts that a promotion would change at a position of the ledger."""
    serving = serving or snapshot_serving_at(run.ledger, position)
    shadow = run.graph_on(serving, position)
    verdicts = changed_verdicts(replayed(serving, run.ledger, position), shadow)
    return counted_switch(run.shadow.name, served_name(serving), position, verdicts)


def _serves(shadows: Shadows, name: str) -> bool:
    current = open_snapshot(shadows.root)
    return any(entry.name == name and entry.serves(current) for entry in shadows.read().entries)


def _promote(shadows: Shadows, current: Snapshot, name: str) -> Snapshot:
    index, root = shadows.note_roles(current), shadows.root
    if _serves(shadows, name):
        return current
    stage = ShadowRun(shadows, index.find(name, current)).present_stage()
    detector = for_links(stage.detector, current.shape.further_links)
    scored = scored_counts(root, current)

    def prepare_roles(index: Index) -> None:
        index.find(name, current).serves_as = identity_of(detector)
        has_former = any(entry.serves(current) for entry in index.entries)
        if not has_former and len(index.entries) <= MOST_SHADOWS:
            taken = {GRAPH, OWN, *scored, *(entry.name for entry in index.entries)}
            index.entries.append(_as_shadow(current, unused_name(served_name(current), taken)))

    shadows.edit(prepare_roles)
    notes = stage.notes | naming_notes(detector, [current], Ledger(root), name)
    replaced_at = store.read_index(root).current_entry.replaced_at
    succession = store.Succession(rebuilds=current.id, replaced_at=replaced_at)
    return rebuilt(current, detector, notes, root, succession)


def _as_shadow(serving: Snapshot, name: str) -> Shadow:
    return Shadow(
        name=name,
        since=None,
        content=detector_to_json(serving.detector),
        notes=renewal_notes(serving),
        serves_as=identity_of(serving.detector),
    )
