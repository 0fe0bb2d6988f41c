"""The terminal views. Each returns text with no final newline, and ANSI styles if `color` is true.

The other views load on first use, since start-up is most of the time of `graphexp explain`.
"""

from typing import TYPE_CHECKING

from graphexp.outputs.terminal.explanation_lines import draw_explanation
from graphexp.outputs.terminal.screen import Screen
from graphexp.v1 import audit_pb2 as pb

if TYPE_CHECKING:
    from graphexp.outputs.tuning.report import TuningReport


def explanation_text(
    explanation: pb.Explanation, info: pb.SnapshotInfo, *, color: bool, width: int
) -> str:
    """Returns the verdict, its reason, the best tree and the evidence."""
    screen = Screen(color=color, width=width)
    draw_explanation(screen, explanation, info)
    return screen.text()


def report_text(report: pb.AuditReport, *, color: bool, width: int) -> str:
    """Returns the findings and the main tables."""
    from graphexp.outputs.terminal.audit_lines import draw_report

    screen = Screen(color=color, width=width)
    draw_report(screen, report)
    return screen.text()


def comparison_text(comparison: pb.Comparison, *, color: bool, width: int) -> str:
    """Returns the rates and the verdicts that changed."""
    from graphexp.outputs.terminal.comparison_lines import draw_comparison

    screen = Screen(color=color, width=width)
    draw_comparison(screen, comparison)
    return screen.text()


def tuning_text(report: "TuningReport", *, color: bool, width: int) -> str:
    """Returns the recommendation, the plot and the candidates."""
    from graphexp.outputs.terminal.tuning_lines import draw_tuning

    screen = Screen(color=color, width=width)
    draw_tuning(screen, report)
    return screen.text()
