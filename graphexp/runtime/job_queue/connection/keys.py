"""The names of the keys. All share one hash tag, so every script works on Redis Cluster."""

import re
from enum import StrEnum

from graphexp.errors import InputError, quoted

GROUP = "workers"
"""The consumer group through which the workers read every queue."""


class Queue(StrEnum):
    """Each is a Redis stream, read by a thread of its own in every worker."""

    EXPLAIN = "explain"
    """Jobs whose caller is waiting."""
    AUDIT = "audit"
    """Bulk jobs, which run one at a time and at a low priority."""


class Keys:
    """The keys of one deployment. docs/formats.md says what each holds."""

    def __init__(self, namespace: str = "default") -> None:
        if not re.fullmatch(r"[\w.-]{1,64}", namespace, re.ASCII):
            raise InputError(
                f"The namespace {quoted(namespace)} is unusable; "
                "give up to 64 letters, digits, dots, dashes or underscores."
            )
        self.prefix = f"graphexp:{{{namespace}}}:"
        self.explain_queue = self.prefix + "explains"
        self.audit_queue = self.prefix + "chunks"
        self.workers = self.prefix + "workers"
        self.all_audits = self.prefix + "audits"
        self.open_audits = self.prefix + "active"
        self.latest_rates = self.prefix + "latest"
        self.latest_by_detector = self.prefix + "latest-by-detector"
        self.set_aside = self.prefix + "set-aside"
        self.mark = self.prefix + "mark"
        self.samples = self.prefix + "live:samples"
        self.claims = self.prefix + "live:claims"
        self.erasures = self.prefix + "erasures"
        self.erasure_followers = self.prefix + "erasures:followers"
        self.eraser = self.prefix + "erasures:worker"
        self.stream_draft = self.prefix + "erasures:draft"
        self.shadows = self.prefix + "live:shadows"
        self.live = {
            "head": self.prefix + "live",
            "log": self.prefix + "live:log",
            "changes": self.prefix + "live:changes",
            "seen": self.prefix + "live:seen",
            "seen_older": self.prefix + "live:seen-older",
            "settings": self.prefix + "live:settings",
            "keeper": self.prefix + "live:keeper",
        }
        """The live graph's, by the names that its scripts know them by."""
        self._streams = {Queue.EXPLAIN: self.explain_queue, Queue.AUDIT: self.audit_queue}

    def stream(self, queue: Queue) -> str:
        return self._streams[queue]

    def replies(self, service: str) -> str:
        return f"{self.prefix}replies:{service}"

    def declined(self, entry_id: bytes) -> str:
        return f"{self.prefix}declined:{entry_id.decode()}"

    def sample(self, sample_id: str) -> str:
        return f"{self.prefix}live:sample:{sample_id}"

    def shadow_records(self, shadow_id: str) -> str:
        return f"{self.prefix}live:shadow:{shadow_id}"

    def review_leases(self, sample_id: str) -> str:
        return f"{self.prefix}live:leases:{sample_id}"

    def audit(self, audit_id: str) -> str:
        return f"{self.prefix}audit:{audit_id}"

    def targets(self, audit_id: str) -> str:
        return self.audit(audit_id) + ":targets"

    def results(self, audit_id: str) -> str:
        return self.audit(audit_id) + ":results"

    def session(self, digest: str) -> str:
        return f"{self.prefix}session:{digest}"
