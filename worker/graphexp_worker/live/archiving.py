"""Copies published events from the log into the store's archive."""

import logging

from graphexp.engine.live.archive import FULL_SEGMENT_BYTES, Archive, Segment, join_segments
from graphexp.engine.snapshot import open_snapshot, store
from graphexp.runtime.daemon.logs import log
from graphexp.runtime.live_log.head import Head
from graphexp.runtime.live_log.log import EventLog


def archive_published(archive: Archive, event_log: EventLog, head: Head) -> int:
    """Bring the archive up to the published position, and return that."""
    epochs = archive.epochs()
    if not epochs or (epochs[-1].snapshot_id, epochs[-1].since) != _identity(head):
        archive.add_epoch(head.epoch)
    archived = _last_agreed_position(archive, event_log, head)
    # A file ends where a compaction does, so that a snapshot holds all of its events or none.
    boundaries = {head.epoch.folded, head.compaction.position if head.compaction else 0}
    for end in sorted({min(position, head.published) for position in {*boundaries, head.position}}):
        if end > archived:
            _copy(archive, event_log, archived, end, in_new_file=archived in boundaries)
            archived = end
    return archived


def _identity(head: Head) -> tuple[str, int]:
    return head.epoch.snapshot_id, head.epoch.since


def _copy(
    archive: Archive, event_log: EventLog, after: int, last: int, *, in_new_file: bool
) -> None:
    gathered: list[Segment] = []
    size = 0
    for entries in event_log.entries_between(after, last):
        for entry in entries:
            gathered.append(entry.segment)
            size += len(entry.segment.serialised)
            if size >= FULL_SEGMENT_BYTES or entry.segment.last == last:
                archive.append(join_segments(gathered), in_new_file=in_new_file)
                gathered, size, in_new_file = [], 0, False


def _last_agreed_position(archive: Archive, event_log: EventLog, head: Head) -> int:
    """Return where the archive ends, after setting aside any events that the log has lost."""
    folded, newest = head.epoch.folded, archive.last_segment()
    if newest is None or newest.last <= folded:
        return folded
    if event_log.stamp_at(newest.last) == newest.stamp:
        return newest.last
    now = event_log.head()
    if now is None or now.epoch != head.epoch:  # Another keeper has trimmed the log meanwhile.
        return max(newest.last, head.published)
    log(
        logging.ERROR,
        "archive set aside",
        reason="Redis has lost events that were archived. Ingest them again, and set appendfsync "
        "always.",
        archived=newest.last,
        position=head.position,
    )
    archive.set_aside_after(folded)
    if open_snapshot(archive.root).position > folded:  # It was folded from the lost events.
        store.select(archive.root, head.epoch.snapshot_id)
    return folded
