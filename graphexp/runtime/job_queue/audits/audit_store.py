"""Audits in Redis. A service keeps nothing of an audit, so any replica can serve any of them."""

import hashlib
import json
import re
from dataclasses import replace
from itertools import chain

import numpy as np

from graphexp.common.audit_options import AuditOptions
from graphexp.engine.audit.blockwise import audit_space
from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.audit.targets.plan import Plan, plan_among, plan_audit
from graphexp.engine.audit.targets.removed import removed_rows
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.result_files import ResultsName
from graphexp.errors import InputError, LimitError, NotFoundError, SnapshotError, quoted
from graphexp.runtime.job_queue.audits import audit_scripts as scripts
from graphexp.runtime.job_queue.audits.audit_record import (
    AUDIT_ID,
    NODE_NUMBER,
    TARGETS_ARE_LISTED,
    TARGETS_FOLLOW_FROM_OPTIONS,
    AuditRecord,
    PinRequest,
    stored_form,
)
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.failures import CommandError
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.replication import confirm, has_master_changed

_ENDED_AUDITS_PER_REPAIR = 20


class AuditStore:
    def __init__(self, redis: RedisConnection, keys: Keys) -> None:
        self._redis = redis
        self._keys = keys

    def submit(
        self,
        plan: Plan | PinRequest,
        *,
        idempotency_key: str,
        request_id: str,
        result_ttl: int,
        max_open_audits: int,
        window: int,
        is_large: bool = False,
    ) -> AuditRecord:
        """Queue an audit, unless one with this idempotency key exists.

        Args:
            plan: What to audit.
            idempotency_key: The audit's id is derived from it.
            request_id: Marks the audit's jobs in the workers' logs.
            result_ttl: The seconds for which Redis keeps the audit once it has ended.
            max_open_audits: With this many queued or running, a new one is refused.
            window: How many of its chunks to queue at the start.
            is_large: As in `AuditRecord`.
        """
        audit_id = audit_id_for(idempotency_key)
        fields, listed_targets = stored_form(plan, is_large=is_large)
        fields |= {"ttl": result_ttl, "request_id": request_id}
        outcome = scripts.SUBMIT_AUDIT.run(
            self._redis,
            self._keys,
            audit_id,
            fingerprint=_fingerprint(plan.options),
            max_open_audits=max_open_audits,
            window=window,
            listed_targets=listed_targets,
            fields=list(chain.from_iterable(fields.items())),
        )
        if outcome == b"conflict":
            raise InputError("This idempotency key was used with other options; choose a new key.")
        if outcome == b"full":
            raise LimitError(
                f"{max_open_audits} audits are queued or running, which is the limit "
                "(--max-audits). Wait for one to end, or cancel one."
            )
        return self._confirmed(audit_id)

    def find_submitted(self, idempotency_key: str, options: AuditOptions) -> AuditRecord | None:
        """The audit that this key and these options have already queued, if any."""
        audit_id = audit_id_for(idempotency_key)
        fingerprint = self._redis.call("HGET", self._keys.audit(audit_id), "fingerprint")
        if fingerprint is None or fingerprint.decode() != _fingerprint(options):
            return None
        return self._confirmed(audit_id)

    def get(self, audit_id: str) -> AuditRecord:
        record = self.find(audit_id)
        if record is None:
            raise no_audit_error(audit_id)
        return record

    def find(self, audit_id: str) -> AuditRecord | None:
        if not re.fullmatch(AUDIT_ID, audit_id):  # Other text could name another key.
            return None
        if stored := self._redis.call("HGETALL", self._keys.audit(audit_id)):
            return AuditRecord.parse(audit_id, as_dict(stored))
        return self.find(audit_id) if has_master_changed(self._redis) else None

    def all_ids(self) -> list[str]:
        """Some of these audits may have expired."""
        return [each.decode() for each in self._redis.call("ZRANGE", self._keys.all_audits, 0, -1)]

    def page(self, size: int, token: str) -> tuple[list[AuditRecord], str]:
        """Up to `size` audits, newest first, and the token of the next page.

        A token is the time at which the last audit of the page before was submitted.
        """
        if not re.fullmatch(r"[0-9]{0,18}", token):
            raise InputError("page_token is unusable; pass next_page_token as it came.")
        newest = f"({token}" if token else "+inf"
        # One more than the page holds shows whether another page follows.
        span = newest, "-inf", "BYSCORE", "REV", "LIMIT", 0, size + 1
        times = as_dict(self._redis.call("ZRANGE", self._keys.all_audits, *span, "WITHSCORES"))
        if has_master_changed(self._redis):
            return self.page(size, token)
        audit_ids = list(times)[:size]
        found = (self.find(audit_id.decode()) for audit_id in audit_ids)
        records = [record for record in found if record]  # An expired one is listed for a while.
        if len(times) <= size:
            return records, ""
        return records, f"{float(times[audit_ids[-1]]):.0f}"

    def cancel(self, audit_id: str) -> AuditRecord:
        record = self.get(audit_id)
        scripts.CANCEL_AUDIT.run(self._redis, self._keys, record.id)
        return self._confirmed(audit_id)

    def delete(self, audit_id: str) -> None:
        scripts.DELETE_AUDIT.run(self._redis, self._keys, audit_id)

    def exists(self, name: ResultsName) -> bool:
        """Whether the audit that some results in a store belong to has yet to expire."""
        submitted_us = self._redis.call("HGET", self._keys.audit(name.audit_id), "submitted_us")
        return submitted_us == str(name.submitted_us).encode()

    def result_of(self, record: AuditRecord, chunk: int) -> bytes | None:
        """A chunk's result for `AuditChunks` to read, or None until a worker has stored it."""
        return self._redis.call("HGET", self._keys.results(record.id), chunk)

    def plan_of(self, record: AuditRecord, snapshot: Snapshot) -> Plan:
        """The audit as it was planned, with all its targets."""
        if record.first_target == TARGETS_FOLLOW_FROM_OPTIONS:
            plan = plan_audit(snapshot, record.options, record.threshold)
            if len(plan.targets) != record.targets:
                raise SnapshotError(
                    f"This process finds other targets for audit {record.id} than the service did. "
                    "Run one release everywhere, and submit the audit again."
                )
            return plan
        if record.first_target == TARGETS_ARE_LISTED:
            listed = self._redis.call("GET", self._keys.targets(record.id)) or b""
            targets = np.frombuffer(listed, NODE_NUMBER)
        else:
            with audit_space(snapshot):
                targets = snapshot.scored_nodes()[record.first_target :][: record.targets]
        if len(targets) < record.targets:
            raise lost_part_error()
        if record.from_ids:
            plan = _plan_of_listed(
                Flagging(snapshot, record.options, record.threshold), record, targets
            )
        else:
            plan = plan_audit(snapshot, record.options, record.threshold)
        return replace(plan, targets=targets[: record.targets])

    def targets_of(self, record: AuditRecord, chunk: int) -> Indices:
        """The node numbers that a chunk is to explain. Some audits have only `plan_of` for that."""
        assert record.first_target != TARGETS_FOLLOW_FROM_OPTIONS
        rows = record.rows_of(chunk)
        if record.first_target != TARGETS_ARE_LISTED:
            first = record.first_target + rows.start
            return np.arange(first, first + len(rows), dtype=np.uint32)
        width = NODE_NUMBER.itemsize
        first_byte, last_byte = width * rows.start, width * rows.stop - 1
        listed = self._redis.call("GETRANGE", self._keys.targets(record.id), first_byte, last_byte)
        if len(listed) != width * len(rows):
            raise lost_part_error()
        return np.frombuffer(listed, NODE_NUMBER)

    def listed_ids(self, record: AuditRecord) -> list[str] | None:
        """The ids that an audit lists, while it is still pinning."""
        if not record.from_ids:
            return None
        listed = self._redis.call("GET", self._keys.targets(record.id))
        if listed is None:
            raise lost_part_error()
        return json.loads(listed)

    def repair(self) -> int:
        """Forget expired audits, and queue lost jobs again. Returns how many audits lost jobs."""
        open_ids = set(self._redis.call("HKEYS", self._keys.open_audits))
        last_rank = len(open_ids) + _ENDED_AUDITS_PER_REPAIR
        oldest_ids = set(self._redis.call("ZRANGE", self._keys.all_audits, 0, last_rank))
        repaired, failure = 0, None
        for audit_id in open_ids | oldest_ids:
            try:
                repaired += scripts.REPAIR_AUDIT.run(self._redis, self._keys, audit_id.decode())
            except CommandError as error:  # One damaged audit must not hold up the others.
                failure = error
        if failure:
            raise failure
        return repaired

    def _confirmed(self, audit_id: str) -> AuditRecord:
        """The audit, once a failover could no longer undo what was just done to it."""
        confirm(self._redis, self._keys, self._redis.server)
        return self.get(audit_id)


def _plan_of_listed(flagging: Flagging, record: AuditRecord, listed: Indices) -> Plan:
    """Undoes what `stored_form` does to an audit of ids."""
    removed, others = removed_rows(flagging), listed[record.targets :]
    unscored = others[others >= removed.height] - np.uint32(removed.height)
    targets = np.union1d(listed[: record.targets], unscored)
    removed = removed.filter(np.isin(removed["_row"].to_numpy(), others))
    with audit_space(flagging.snapshot):
        return plan_among(flagging, targets, removed, is_from_ids=True)


def no_audit_error(audit_id: str) -> NotFoundError:
    return NotFoundError(
        f"There is no audit {quoted(audit_id)}. It may have been deleted, or have expired without "
        "a report. Check the id, or submit the audit again."
    )


def lost_part_error() -> NotFoundError:
    return NotFoundError(
        "Part of this audit is gone from Redis: it expired or was evicted. Submit it again, "
        "and see that Redis has maxmemory-policy noeviction."
    )


def audit_id_for(idempotency_key: str) -> str:
    return hashlib.sha256(idempotency_key.encode()).hexdigest()[:24]


def _fingerprint(options: AuditOptions) -> str:
    return hashlib.sha256(options.to_proto().SerializeToString()).hexdigest()
