"""Audits in Redis. All of an audit's state is here, so any service replica can serve any audit."""

import hashlib
import re
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from graphexp.common.options import AuditOptions
from graphexp.engine.auditing.plan import Plan, chunk_size
from graphexp.engine.model.arrays import Indices
from graphexp.engine.model.best_trees import BestTrees
from graphexp.errors import GraphExpError, InputError, LimitError, NotFoundError, quoted
from graphexp.runtime.job_queue import audit_scripts as scripts
from graphexp.runtime.job_queue.audit_record import AuditRecord, pack_chunk, unpack_chunk
from graphexp.runtime.job_queue.consumer import Delivery, as_dict
from graphexp.runtime.job_queue.keys import JOB_VERSION, Keys
from graphexp.runtime.job_queue.link import Argument, Link, Script
from graphexp.v1 import audit_pb2 as pb

_REPLICA_WAIT_MS = 2000


def window_for(workers: int) -> int:
    """Chunks of one audit in the stream at a time: enough that no worker runs dry."""
    return max(2 * workers, 4)


class Audits:
    def __init__(self, link: Link, keys: Keys) -> None:
        self._link, self._keys = link, keys

    def submit(
        self, plan: Plan, *, key: str, request_id: str, ttl: int, most: int, window: int
    ) -> AuditRecord:
        """Queue an audit, unless one with this idempotency key exists. `most` may be open."""
        audit_id = _id_for(key)
        targets, size = plan.targets, chunk_size(plan.snapshot, plan.options.search)
        consecutive = len(targets) > 0 and int(targets[-1]) - int(targets[0]) + 1 == len(targets)
        fields: dict[str, Argument] = {
            "version": JOB_VERSION,
            "snapshot": plan.snapshot.id,
            "options": replace(plan.options, ids=None).to_proto().SerializeToString(),
            "from_ids": int(plan.options.ids is not None),
            "threshold": plan.threshold,
            "targets": len(targets),
            "first": int(targets[0]) if consecutive else -1,
            "chunk_size": size,
            "chunks": -(-len(targets) // size),
            "ttl": ttl,
            "request_id": request_id,
        }
        fingerprint = _fingerprint(plan.options)
        listed = b"" if consecutive else targets.astype("<u4").tobytes()
        arguments = fingerprint, most, window, listed, *chain.from_iterable(fields.items())
        outcome = self._run(scripts.SUBMIT, audit_id, *arguments)
        if outcome == b"conflict":
            raise InputError("This idempotency key was used with other options; choose a new key.")
        if outcome == b"full":
            raise LimitError(
                f"{most} audits are queued or running, the limit (--max-audits). "
                "Wait for one to end, or cancel one."
            )
        self._await_replica()
        return self.get(audit_id)

    def submitted(self, key: str, options: AuditOptions) -> AuditRecord | None:
        """The audit that this key and these options have already queued."""
        stored = self._link.call("HGET", self._keys.audit(_id_for(key)), "fingerprint")
        if stored is None or stored.decode() != _fingerprint(options):
            return None
        self._await_replica()
        return self.get(_id_for(key))

    def _await_replica(self) -> None:
        """So that a failover right after the answer does not lose the audit."""
        with suppress(GraphExpError):  # Some hosted servers forbid these commands.
            if self._link.call("ROLE")[2]:
                self._link.call("WAIT", 1, _REPLICA_WAIT_MS)

    def get(self, audit_id: str) -> AuditRecord:
        well_formed = re.fullmatch(r"[0-9a-f]{24}", audit_id)
        if not well_formed or not (
            stored := self._link.call("HGETALL", self._keys.audit(audit_id))
        ):
            raise NotFoundError(
                f"There is no audit {quoted(audit_id)}; it may have expired. "
                "Check the id, or submit the audit again."
            )
        return AuditRecord.parse(audit_id, as_dict(stored))

    def page(self, size: int, token: str) -> tuple[list[AuditRecord], str]:
        """Newest first, and the token of the next page."""
        if not re.fullmatch(r"[0-9]{0,18}", token):
            raise InputError("page_token is unusable; pass next_page_token as it came.")
        span = f"({token}" if token else "+inf", "-inf", "BYSCORE", "REV", "LIMIT", 0, size + 1
        listed = as_dict(self._link.call("ZRANGE", self._keys.audits, *span, "WITHSCORES"))
        records = []
        for audit_id in list(listed)[:size]:
            with suppress(NotFoundError):
                records.append(self.get(audit_id.decode()))
        return records, f"{float(list(listed.values())[-2]):.0f}" if len(listed) > size else ""

    def cancel(self, audit_id: str) -> AuditRecord:
        self._run(scripts.CANCEL, self.get(audit_id).id)
        return self.get(audit_id)

    def chunk(self, record: AuditRecord, chunk: int) -> BestTrees | None:
        """None until it is done."""
        data = self._link.call("HGET", self._keys.results(record.id), chunk)
        return None if data is None else unpack_chunk(data, record.options.search.size)

    def targets(self, record: AuditRecord, chunk: int) -> Indices:
        rows = record.rows_of(chunk)
        if record.first >= 0:
            return np.arange(record.first + rows.start, record.first + rows.stop, dtype=np.uint32)
        span = 4 * rows.start, 4 * rows.stop - 1
        data = self._link.call("GETRANGE", self._keys.targets(record.id), *span)
        if len(data) != 4 * len(rows):
            raise lost_part()
        return np.frombuffer(data, "<u4")

    def begin(self, worker: str, delivery: Delivery, audit_id: str) -> AuditRecord | None:
        """None, with the job dropped, if its audit has ended."""
        stored = self._run(scripts.BEGIN, audit_id, worker, delivery.entry)
        return AuditRecord.parse(audit_id, as_dict(stored)) if stored else None

    def finish_chunk(
        self, worker: str, delivery: Delivery, audit_id: str, trees: BestTrees, window: int
    ) -> bool:
        """Store and acknowledge. False if this result did not count, as for a stale worker."""
        chunk = delivery.fields[b"chunk"], len(trees.sizes), window, pack_chunk(trees)
        return bool(self._run(scripts.FINISH_CHUNK, audit_id, worker, delivery.entry, *chunk))

    def finish_report(
        self, worker: str, delivery: Delivery, audit_id: str, report: pb.AuditReport
    ) -> bool:
        whole = report.by_reviewer_degree and not (report.from_ids or report.options.flagged_only)
        latest = pb.AuditReport(by_reviewer_degree=report.by_reviewer_degree)
        if report.HasField("miss_rate_gap"):
            latest.miss_rate_gap = report.miss_rate_gap
        stored = report.SerializeToString(), latest.SerializeToString() if whole else b""
        return bool(self._run(scripts.FINISH_REPORT, audit_id, worker, delivery.entry, *stored))

    def set_aside(self, worker: str, delivery: Delivery, audit_id: str, reason: str) -> bool:
        chunk = delivery.fields.get(b"chunk", b"")
        return bool(self._run(scripts.SET_ASIDE, audit_id, worker, delivery.entry, chunk, reason))

    def repair(self) -> int:
        """Forget expired audits, and queue lost jobs again. Returns how many audits needed that."""
        # An open audit always has a job in the stream, so an empty one means that jobs were lost.
        active = set(self._link.call("HKEYS", self._keys.active))
        lost = set() if self._link.call("XLEN", self._keys.chunks) else active
        ids = active | set(self._link.call("ZRANGE", self._keys.audits, 0, len(active) + 20))
        return sum(self._run(scripts.REPAIR, id_.decode(), int(id_ in lost)) for id_ in ids)

    def _run(self, script: Script, audit_id: str, *arguments: Argument) -> Any:
        return self._link.run(script, scripts.keys_of(self._keys, audit_id), audit_id, *arguments)


def _id_for(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:24]


def _fingerprint(options: AuditOptions) -> str:
    return hashlib.sha256(options.to_proto().SerializeToString()).hexdigest()


def lost_part() -> NotFoundError:
    return NotFoundError(
        "Part of this audit is gone from Redis: it expired or was evicted. Submit it again, "
        "and see that Redis has maxmemory-policy noeviction."
    )
