"""The names of the keys. All share one hash tag, so every script works on Redis Cluster."""

import re

from graphexp.errors import InputError, quoted

JOB_VERSION = 1
"""Of queued jobs, audit records and their stored chunks."""
GROUP = "workers"


class Keys:
    def __init__(self, namespace: str = "default") -> None:
        if not re.fullmatch(r"[\w.-]{1,64}", namespace, re.ASCII):
            raise InputError(
                f"The namespace {quoted(namespace)} is unusable; "
                "give up to 64 letters, digits, dots, dashes or underscores."
            )
        self.prefix = f"graphexp:{{{namespace}}}:"
        self.explains = self.prefix + "explains"
        self.chunks = self.prefix + "chunks"
        self.workers = self.prefix + "workers"
        self.audits = self.prefix + "audits"
        self.active = self.prefix + "active"
        self.latest = self.prefix + "latest"
        self.set_aside = self.prefix + "set-aside"

    def replies(self, service: str) -> str:
        return f"{self.prefix}replies:{service}"

    def audit(self, audit_id: str) -> str:
        return f"{self.prefix}audit:{audit_id}"

    def targets(self, audit_id: str) -> str:
        return self.audit(audit_id) + ":targets"

    def results(self, audit_id: str) -> str:
        return self.audit(audit_id) + ":results"
