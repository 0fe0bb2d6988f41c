"""What a live store may let go of: old snapshots, and the ids of reviews that were removed."""

from collections.abc import Iterator

from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.ledger.ledger import Ledger
from graphexp.engine.live.ledger.segments import Segment, is_from_caller
from graphexp.engine.live.stored_tables import StoredTables
from graphexp.engine.snapshot import open_snapshot, store
from graphexp.v1 import log_pb2


def needed_snapshots(ledger: Ledger, appeal_seconds: float) -> set[str]:
    """Return the ids of those that answered within the last seconds, or that may be about to."""
    if not ledger.epochs():
        return set()
    serving_since = ledger.epoch_at(ledger.last_position()).started
    entries = store.read_index(ledger.root).snapshots
    # A compaction may have offered one of these to the workers, just before a build took its place.
    on_their_way = {entry.id for entry in entries if (entry.retired or 0) > serving_since}
    return ledger.snapshots_served_within(appeal_seconds) | on_their_way


def forget_removed(ledger: Ledger) -> int:
    """Blank the events about reviews that no snapshot of the store holds. Returns their number.

    Those are the reviews that were removed, and all that `build --replace` left behind. Every
    event keeps its position, and a removal keeps the digests that stop its review from returning.
    """
    if not ledger.epochs():
        return 0
    entries = store.read_index(ledger.root).snapshots
    ledger.drop_epochs_before([entry.id for entry in entries])
    # The later events are still applied one by one, by `explain --at` or after a rollback.
    last = min(store.manifest_of(ledger.root, entry.id).get("position", 0) for entry in entries)
    replaced_up_to = min(entry.replaced_at for entry in entries)
    removed = _removed_digests(ledger, last)
    tables = StoredTables(open_snapshot(ledger.root))
    blanked: set[int] = set()

    def blank(segment: Segment) -> Segment:
        events = segment.events()
        wanted = [
            (position, event)
            for position, event in enumerate(events, segment.first)
            if position <= last
            and is_from_caller(event)
            and (position <= replaced_up_to or id_digest(_review_id(event)) in removed)
        ]
        for position, event in wanted:
            left = log_pb2.Forgotten()
            if event.HasField("removal") and position > replaced_up_to:
                left.review = id_digest(event.removal.review_id)
                left.links = tables.removed_links(event.removal.review_id) or 0
            event.forgotten.CopyFrom(left)
            blanked.add(position)
        return segment.with_events(events) if wanted else segment

    if removed or replaced_up_to:
        ledger.rewrite(last, blank)
    return len(blanked)


def _removed_digests(ledger: Ledger, last: int) -> set[int]:
    """Those of the reviews that were removed up to `last`, and that have not come back."""
    removed = set()
    for position, event in _all_events(ledger):
        kind = event.WhichOneof("kind")
        if kind in ("review", "reinstatement"):
            removed.discard(id_digest(_review_id(event)))
        elif kind == "removal" and position <= last:
            removed.add(id_digest(event.removal.review_id))
        elif event.forgotten.review:
            removed.add(event.forgotten.review)
    return removed


def _all_events(ledger: Ledger) -> Iterator[tuple[int, log_pb2.LoggedEvent]]:
    for segment in ledger.segments_after(ledger.missing_up_to()):
        yield from enumerate(segment.events(), segment.first)


def _review_id(event: log_pb2.LoggedEvent) -> str:
    """That of the review which a caller's event is about. Empty for an account or a link."""
    if event.HasField("decision"):
        return event.decision.target_id if event.decision.kind == "review" else ""
    about = event.review, event.removal, event.label, event.reinstatement, event.score
    return next(message.review_id for message in about if message.review_id)
