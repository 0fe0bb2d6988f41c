"""The two HTML pages. Each is one document that loads nothing and works offline.

Whatever does not move is rendered here, so a preview that runs no script still shows it.
"""

import base64
import hashlib
import re
from collections.abc import Sequence
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from graphexp.common import formatting
from graphexp.common.convergence import convergence_warning
from graphexp.common.versions import RELEASE
from graphexp.outputs import evidence, rates
from graphexp.outputs.pages import charts, explorer
from graphexp.outputs.story import PROVISIONAL, Story
from graphexp.outputs.terminal.explanation_lines import draw_tree
from graphexp.outputs.terminal.screen import Screen
from graphexp.v1 import audit_pb2 as pb

# The scripts are joined into one module, in this order, and so share their top-level names.
_SCRIPTS = ("figures", "dom", "bp", "drawing", "plots", "explorer", "page")
_STYLES = ("colors", "base", "explanation", "explorer", "drawing", "rates", "audit")


def explanation_page(explanations: Sequence[pb.Explanation], info: pb.SnapshotInfo) -> str:
    """With a picker if there are several. An explanation that failed shows its error."""
    entries = [
        (explanation, None if explanation.HasField("error") else Story(explanation, info))
        for explanation in explanations
    ]
    return _render("explanation.html", info, entries=entries, version=RELEASE)


def audit_page(report: pb.AuditReport) -> str:
    """The findings first, then their evidence, the worst cases and how to reproduce them."""
    cases = [(case, Story(case.explanation, report.snapshot)) for case in report.worst_cases]
    return _render("audit.html", report.snapshot, report=report, cases=cases)


def _render(template: str, info: pb.SnapshotInfo, **values: object) -> str:
    return (
        _environment()
        .get_template(template)
        .render(
            info=info,
            model=explorer.model_data(info),
            warning=convergence_warning(info) if info.classes else "",
            **values,
        )
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("graphexp.outputs.pages"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_finalized,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    for write in ("capital", "counted", "number", "percent", "probability", "short", "signed"):
        environment.filters[write] = getattr(formatting, write)
    environment.filters["whole"] = "{:,}".format
    environment.filters["asides"] = re.compile(r"(\([^()]*95% interval[^()]*\))").split
    environment.filters["at"] = "{:.2f}%".format
    script, style = _joined(_SCRIPTS, "js"), _joined(_STYLES, "css")
    environment.globals.update(
        charts=charts,
        evidence=evidence,
        rates=rates,
        explorer_data=explorer.explorer_data,
        tree_lines=_tree_lines,
        provisional=PROVISIONAL,
        script=Markup(script),
        style=Markup(style),
        policy=(
            f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
            "img-src data:; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
        ),
    )
    return environment


def _finalized(value: object) -> object:
    """Escaping handles markup; this handles the characters that reorder or hide text."""
    is_text = isinstance(value, str) and not isinstance(value, Markup)
    return formatting.inert(str(value)) if is_text else value


def _tree_lines(story: Story) -> list[str]:
    screen = Screen(color=False, width=100)
    draw_tree(screen, story)
    return screen.text().splitlines()


def _joined(names: Sequence[str], suffix: str) -> str:
    assets = files("graphexp.outputs.pages") / "assets"
    return "\n".join((assets / f"{name}.{suffix}").read_text("utf-8") for name in names)


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
