"""Sweeps the keys in Redis.

An entry that is trimmed or deleted stays in its stream's memory, and so in every dump, until those
beside it have gone too. So a stream is copied to a new key, or else outwaited.
"""

import time
from collections.abc import Callable, Iterator
from itertools import chain, count

import numpy as np
from google.protobuf.json_format import ParseDict

from graphexp.common.answers import to_dict
from graphexp.engine.graph.digests import are_among
from graphexp.engine.live import journal, label_records, score_records
from graphexp.engine.snapshot.erased import ERASED, Erased
from graphexp.erasure.documents import report_without
from graphexp.errors import UnavailableError
from graphexp.runtime import migrations
from graphexp.runtime.job_queue.audits.audit_record import AuditRecord
from graphexp.runtime.job_queue.audits.audit_reports import Reports
from graphexp.runtime.job_queue.audits.audit_store import AuditStore
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.failures import CommandError, DeniedError
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import Script
from graphexp.runtime.job_queue.jobs.explain_jobs import MAX_WAIT_SECONDS
from graphexp.runtime.live_log.head import Head
from graphexp.runtime.live_log.log import position_of
from graphexp.v1 import audit_pb2 as pb

Fields = dict[bytes, bytes]

_COPY_STREAM = Script("erasure/copy_stream")
_EDIT_AUDIT = Script("erasure/edit_audit")
_ENTRIES_PER_COPY = 128
_MOST_SET_ASIDE = 1000  # From so many on, the stream has been trimmed.
_ENTRIES_SIDE_BY_SIDE = 100  # Redis's default stream-node-max-entries.
_PAUSE_SECONDS = 0.05
_SECONDS_TO_READ_REPLIES = 2


def sweep_audits(redis: RedisConnection, keys: Keys, reports: Reports, erased: Erased) -> None:
    """Call it once the reports on disk are swept. Rows are numbers, and need no sweeping."""
    audits = AuditStore(redis, keys)
    for record in filter(None, map(audits.find, audits.all_ids())):
        if record.is_pinning and not record.is_open:  # Its targets are still ids.
            redis.call("DEL", keys.targets(record.id))
        changed: dict[str, str | bytes] = {}
        if record.report:
            changed["report"] = _report_of(record, reports, erased).SerializeToString()
        if (error := erased.sentence_without_ids(record.error)) != record.error:
            changed["error"] = error
        for field, value in changed.items():
            redis.run(_EDIT_AUDIT, {"audit": keys.audit(record.id)}, field=field, value=value)
    entries = redis.call("XRANGE", keys.set_aside, "-", "+")
    errors = [as_dict(fields)[b"error"].decode() for _id, fields in entries]
    if len(errors) >= _MOST_SET_ASIDE or errors != list(map(erased.sentence_without_ids, errors)):
        redis.call("DEL", keys.set_aside)
    for sample_id in (redis.call("GET", keys.samples) or b"").decode().split():
        redis.call("DEL", keys.sample(sample_id))  # Of version 1. A service has copied it.


def sweep_live_graph(redis: RedisConnection, keys: Keys, head: Head, erased: Erased) -> None:
    """The log must have been compacted since the last event about the accounts."""

    def without_erased(position: int, fields: Fields) -> Fields:
        return _changes_without(migrations.current_changes(fields, position), erased)

    _replace_stream(redis, keys, head, keys.live["changes"], without_erased)
    _replace_stream(redis, keys, head, keys.live["log"], lambda _position, fields: fields)


def outwait_explains(redis: RedisConnection, keys: Keys) -> list[str]:
    """Wait until the questions so far and their answers are gone. Returns what may be left."""
    for _ in range(_ENTRIES_SIDE_BY_SIDE):
        waiting = [entry_id for entry_id, _ in redis.call("XRANGE", keys.explain_queue, "-", "+")]
        if not waiting:
            break
        while redis.call("XRANGE", keys.explain_queue, "-", waiting[-1], "COUNT", 1):
            time.sleep(_PAUSE_SECONDS)
    try:
        unread = list(_keys_like(redis, keys.replies("*")))
    except (DeniedError, CommandError):
        return [
            f"Answers for a service that has just died, for up to {MAX_WAIT_SECONDS} seconds: "
            "Redis denies SCAN. Give the workers the ACL in docs/redis.md, and erase again."
        ]
    # Each reply renews the expiry, and a service that lives reads it at once.
    stale_ms = 1000 * (MAX_WAIT_SECONDS - _SECONDS_TO_READ_REPLIES)
    give_up_at = time.monotonic() + _SECONDS_TO_READ_REPLIES + 2 * _PAUSE_SECONDS
    for key in unread:
        while (left_ms := redis.call("PTTL", key)) >= stale_ms and time.monotonic() < give_up_at:
            time.sleep(_PAUSE_SECONDS)
        if 0 < left_ms < stale_ms:
            redis.call("DEL", key)
    return []


def _report_of(record: AuditRecord, reports: Reports, erased: Erased) -> pb.AuditReport:
    if on_disk := reports.report_of(record):
        return on_disk
    report = to_dict(pb.AuditReport.FromString(record.report))
    return ParseDict(report_without(report, erased), pb.AuditReport())


def _changes_without(fields: Fields, erased: Erased) -> Fields:
    def records_without(packed: bytes, dtype: np.dtype[np.void]) -> bytes:
        records = np.frombuffer(packed, dtype)
        return records[~are_among(records["review"], erased.reviews)].tobytes()

    changes = pb.WatchVerdictsResponse.FromString(fields[b"changes"]).changes
    kept = [change for change in changes if not erased.has("review", change.review_id)]
    for change in kept:
        if erased.has(change.cause_kind or "review", change.cause_id):
            change.cause_id = ERASED
    scores = {
        detector: np.frombuffer(records_without(packed, score_records.RECORD), score_records.RECORD)
        for detector, packed in score_records.unpack(fields.get(b"scores", b"")).items()
    }
    return fields | {
        b"changes": pb.WatchVerdictsResponse(changes=kept).SerializeToString(),
        b"reviews": records_without(fields[b"reviews"], journal.RECORD),
        b"labels": records_without(fields[b"labels"], label_records.RECORD),
        b"scores": score_records.pack({name: each.tolist() for name, each in scores.items()}),
    }


def _replace_stream(
    redis: RedisConnection,
    keys: Keys,
    head: Head,
    stream: str,
    change: Callable[[int, Fields], Fields],
) -> None:
    """Entries that are added during the last step are copied as they are."""
    named_keys = {"stream": stream, "draft": keys.stream_draft, "head": keys.live["head"]}
    redis.call("DEL", keys.stream_draft)
    after = 0
    for copied in count(0, _ENTRIES_PER_COPY):
        entries = redis.call("XRANGE", stream, after + 1, "+", "COUNT", _ENTRIES_PER_COPY)
        positions = [position_of(entry_id) for entry_id, _ in entries]
        changed = [
            change(at, as_dict(each)) for at, (_, each) in zip(positions, entries, strict=True)
        ]
        after, is_last = max([after, *positions]), len(entries) < _ENTRIES_PER_COPY
        was_copied = redis.run(
            _COPY_STREAM,
            named_keys,
            opened_us=head.opened_us,
            copied=copied,
            rest_from=after + 1 if is_last else "",
            positions=positions,
            sizes=[2 * len(fields) for fields in changed],
            words=[word for fields in changed for word in chain.from_iterable(fields.items())],
        )
        if not was_copied:
            raise UnavailableError("Redis has lost data during an erasure, which starts again.")
        if is_last:
            return


def _keys_like(redis: RedisConnection, pattern: str) -> Iterator[bytes]:
    cursor = b"0"
    while True:
        cursor, found = redis.call("SCAN", cursor, "MATCH", pattern, "COUNT", 10_000)
        yield from found
        if cursor == b"0":
            return
