"""Puts a report's numbers into plain sentences. Each says only what its counts show."""

from graphexp.engine.audit.report.findings.order import write_findings

__all__ = ["write_findings"]
