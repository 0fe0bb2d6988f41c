"""The HTML pages. Each is one document that loads nothing and works offline.

Whatever does not move is rendered here, so a preview that runs no script still shows it. The
console shows the same templates in a frame of its own, and gives them links.
"""

import base64
import hashlib
import re
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import PurePath
from typing import Any, NamedTuple, Self

from jinja2 import BaseLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from graphexp.common import formatting, rating_words
from graphexp.common.comparison_words import comparison_sentences
from graphexp.common.convergence import convergence_warning, is_convergence_warning
from graphexp.common.feature_words import behaviour_rows, learned_rows
from graphexp.common.nouns import Nouns
from graphexp.common.shares import degree_groups
from graphexp.common.slices import distinct_slices, slices_with_findings
from graphexp.common.versions import RELEASE
from graphexp.outputs import campaigns
from graphexp.outputs.audit import comparison, periods, rates
from graphexp.outputs.audit import wording as audit_wording
from graphexp.outputs.explanation import scores, standings
from graphexp.outputs.explanation import tables as explanation_tables
from graphexp.outputs.explanation.disagreement import disagreement_of
from graphexp.outputs.explanation.sentences import Details, Story
from graphexp.outputs.pages import charts, explorer, trend_charts
from graphexp.outputs.pages.count_links import with_count_links
from graphexp.outputs.terminal.explanation import draw_tree
from graphexp.outputs.terminal.screen import Screen
from graphexp.outputs.tuning import tables as tuning_tables
from graphexp.outputs.tuning import wording as tuning_wording
from graphexp.outputs.tuning.report import GOALS, TuningReport
from graphexp.v1 import audit_pb2 as pb

# The scripts are joined into one module, in this order, and so share their top-level names.
_SCRIPTS = ("formatting", "dom", "bp", "arrows", "drawing", "plots", "explorer", "page", "keys")
_STYLES = (
    "colors",
    "base",
    "explanation",
    "explorer",
    "drawing",
    "rates",
    "audit",
    "tuning",
    "appeal",
    "trends",
)

# Stored reports keep the wording that they were written with, so these must match every release's.
_BRACKETED_INTERVAL = re.compile(r"(\([^()]*95% interval[^()]*\))")
_ON_SLICE = re.compile(r"his accounts for about [0-9,]+ errors?\.")
_ON_CAMPAIGNS = "Campaigns hold "
_TEXT_TREE_WIDTH = 100

Values = dict[str, Any]
"""What a template is given."""


def no_link(*_arguments: object, **_options: object) -> str:
    return ""


WITHOUT_LINKS: Values = {
    "node_url": no_link,
    "selection_url": no_link,
    "queue_url": "",
    "campaign_url": no_link,
}


class _Entry(NamedTuple):
    explanation: pb.Explanation
    story: Story | None
    """None for an explanation that failed."""


class _Finding(NamedTuple):
    text: str
    slice: pb.Slice | None
    """The one that it is about, if any."""

    @property
    def is_about_campaigns(self) -> bool:
        return self.text.startswith(_ON_CAMPAIGNS)


class _WorstCase(NamedTuple):
    reason: str
    label: str
    story: Story


class Assets(NamedTuple):
    """The script and the style that a page holds."""

    script: str
    style: str

    @classmethod
    def of_pages(cls) -> Self:
        folder = files("graphexp.outputs.pages") / "assets"
        return cls(
            "\n".join((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS),
            "\n".join((folder / f"{name}.css").read_text("utf-8") for name in _STYLES),
        )

    def security_policy(self, form_action: str = "'none'") -> str:
        """Returns a Content-Security-Policy that allows these two, and no request."""
        return (
            f"default-src 'none'; script-src {_hash_source(self.script)}; "
            f"style-src {_hash_source(self.style)}; img-src data:; base-uri 'none'; "
            f"form-action {form_action}; require-trusted-types-for 'script'"
        )


def explanation_page(
    explanations: Sequence[pb.Explanation], info: pb.SnapshotInfo, details: Details | None = None
) -> str:
    """Returns the page, with a picker if there are several. One that failed shows its error."""
    return render("explanation.html", **explanation_values(explanations, info, details))


def audit_page(report: pb.AuditReport) -> str:
    """Returns the page: the findings, their evidence, the worst cases, and the command."""
    return render("audit.html", **audit_values(report))


def explanation_values(
    explanations: Sequence[pb.Explanation], info: pb.SnapshotInfo, details: Details | None = None
) -> Values:
    entries = [
        _Entry(each, None if each.HasField("error") else Story(each, info, details))
        for each in explanations
    ]
    return {**snapshot_values(info), "entries": entries, "version": RELEASE}


def audit_values(report: pb.AuditReport) -> Values:
    cases = [
        _WorstCase(
            case.reason,
            case.label,
            Story(case.explanation, report.snapshot, rating_words.by_id(case.reviews)),
        )
        for case in report.worst_cases
    ]
    slices, findings = iter(slices_with_findings(report)), []
    for text in report.findings:
        if not is_convergence_warning(text):  # That has its own place on every page.
            findings.append(_Finding(text, next(slices, None) if _ON_SLICE.search(text) else None))
    values = {"report": report, "nouns": Nouns.of_report(report), "findings": findings}
    return {**snapshot_values(report.snapshot), **values, "cases": cases}


def snapshot_values(info: pb.SnapshotInfo) -> Values:
    """Returns what the frame of every page needs."""
    warning = convergence_warning(info) if info.classes else ""
    return {"info": info, "model": explorer.model_data(info), "warning": warning}


def tuning_page(report: TuningReport) -> str:
    """Returns the page: the recommendation, its plot, the candidates, and the commands."""
    return render(
        "tuning.html",
        **snapshot_values(pb.SnapshotInfo()),
        report=report,
        goals=GOALS,
        words=tuning_wording,
        tables=tuning_tables,
        plot=tuning_tables.plot_of(report),
        commands=tuning_wording.commands(report, "DIR", PurePath()),
    )


def render(template_name: str, **values: object) -> str:
    return _environment().get_template(template_name).render(values)


@cache
def _environment() -> Environment:
    return new_environment(PackageLoader("graphexp.outputs.pages"), Assets.of_pages())


def new_environment(loader: BaseLoader, assets: Assets) -> Environment:
    """Returns one that can render the pages. They have no links until `*_url` are replaced."""
    environment = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_printable_if_text,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(
        advice=str,  # The console rewords what is written for the command line.
        capitalise=formatting.capitalise,
        counted=formatting.counted,
        format_log_odds=formatting.format_log_odds,
        format_number=formatting.format_number,
        format_percent=formatting.format_percent,
        format_threshold=formatting.format_threshold,
        shorten=formatting.shorten,
        provisional_note=periods.provisional_note,
        detector_changes=periods.detector_changes,
        with_count_links=with_count_links,
        format_count="{:,}".format,
        svg_percent="{:.2f}%".format,
        split_at_intervals=_BRACKETED_INTERVAL.split,
    )
    environment.globals.update(
        charts=charts,
        trend_charts=trend_charts,
        periods=periods,
        rating_words=rating_words,
        explanation_tables=explanation_tables,
        rates=rates,
        wording=audit_wording,
        comparing=comparison,
        comparison_sentences=comparison_sentences,
        explorer_data=explorer.explorer_data,
        tree_lines=_tree_lines,
        behaviour_rows=behaviour_rows,
        learned_rows=learned_rows,
        standings=standings,
        scores=scores,
        campaign_words=campaigns,
        disagreement_of=disagreement_of,
        degree_groups=degree_groups,
        distinct_slices=distinct_slices,
        **WITHOUT_LINKS,
        script=Markup(assets.script),
        style=Markup(assets.style),
        security_policy=assets.security_policy(),
    )
    return environment


def _printable_if_text(value: object) -> object:
    """Spells out the characters that reorder or hide text, which HTML escaping lets through."""
    is_text = isinstance(value, str) and not isinstance(value, Markup)
    return formatting.printable(str(value)) if is_text else value


def _tree_lines(story: Story) -> list[str]:
    """Returns the tree as the terminal draws it, for a reader whose browser runs no scripts."""
    screen = Screen(color=False, width=_TEXT_TREE_WIDTH)
    draw_tree(screen, story)
    return screen.text().splitlines()


def _hash_source(text: str) -> str:
    digest = hashlib.sha256(text.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
