"""The terminal views. Each returns text to print, with ANSI styles if `color` is true."""

from graphexp.report.audit_lines import comparison_text, report_text
from graphexp.report.explanation_lines import explanation_text

__all__ = ["comparison_text", "explanation_text", "report_text"]
