"""The console's templates. Its base.html replaces that of the pages, which so get its masthead."""

import math
from datetime import UTC, datetime
from importlib.resources import files

from jinja2 import ChoiceLoader, PackageLoader
from markupsafe import Markup, escape

from graphexp.common.comparison_words import signed_count
from graphexp.common.formatting import format_log_probability, format_probability, shorten
from graphexp.common.rating_words import date_text
from graphexp.common.terms import link_noun
from graphexp.common.times import SECONDS_PER_DAY, SECONDS_PER_HOUR, SECONDS_PER_MINUTE
from graphexp.outputs.pages.render import Assets, new_environment, no_link
from graphexp.outputs.workbooks import MOST_ROWS
from graphexp_service.http_adapter.console import decisions_forms, decisions_words, urls
from graphexp_service.http_adapter.console.advice import for_analysts

_PACKAGE = "graphexp_service.http_adapter.console"


class Templates:
    def __init__(self, *, links_to_nodes: bool) -> None:
        """Without `links_to_nodes`, no view that needs Explain has a URL, and `link` gives text."""
        assets = _assets()
        policy = assets.security_policy(form_action="'self'")
        self.security_policy = f"{policy}; connect-src 'self'; frame-ancestors 'none'"
        loader = ChoiceLoader([PackageLoader(_PACKAGE), PackageLoader("graphexp.outputs.pages")])
        self._environment = new_environment(loader, assets)
        self._environment.auto_reload = False
        self._environment.globals.update(link=_plain_id, choice_url=urls.choice_url)
        self._environment.globals.update(most_sheet_rows=MOST_ROWS, arrivals_url=no_link)
        if links_to_nodes:
            self._environment.globals.update(node_url=urls.node_url, link=_link)
            self._environment.globals.update(arrivals_url=urls.arrivals_url)
            self._environment.globals.update(campaign_url=urls.campaign_url)
        self._environment.globals.update(warning="", model=None)  # For pages without a snapshot.
        self._environment.globals.update(deciding=decisions_words, decision_forms=decisions_forms)
        self._environment.filters.update(
            advice=for_analysts,
            format_probability=format_probability,
            format_log_probability=format_log_probability,
            format_time=format_time,
            format_day=lambda day: date_text(day * SECONDS_PER_DAY),
            format_span=format_span,
            format_duration=format_duration,
            link_noun=link_noun,
            signed_count=signed_count,
        )

    def render(self, name: str, **values: object) -> str:
        return self._environment.get_template(name).render(values)


def _link(kind: str, node_id: str) -> Markup:
    """A link to a node, named by its id."""
    return Markup(
        f'<a href="{escape(urls.node_url(kind, node_id))}">{_plain_id(kind, node_id)}</a>'
    )


def _plain_id(_kind: str, node_id: str) -> Markup:
    return Markup(f'<bdi class="id">{escape(shorten(node_id))}</bdi>')


def format_time(seconds: float, pattern: str = "%Y-%m-%d %H:%M UTC") -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime(pattern)


def format_span(first: float, last: float) -> str:
    """Writes "on 2024-05-01, 08:00 to 17:30 UTC", or as much more or less as it takes."""
    day, clock = "%Y-%m-%d", "%H:%M"
    if format_time(first, day) != format_time(last, day):
        return f"from {format_time(first, f'{day} {clock}')} to {format_time(last)}"
    clocks = dict.fromkeys([format_time(first, clock), format_time(last, clock)])
    return f"on {format_time(first, day)}, {' to '.join(clocks)} UTC"


def format_duration(seconds: float) -> str:
    """Writes a length of time in the largest unit that it is a whole number of."""
    whole = math.ceil(seconds)
    units = (
        ("day", SECONDS_PER_DAY),
        ("hour", SECONDS_PER_HOUR),
        ("minute", SECONDS_PER_MINUTE),
        ("second", 1),
    )
    name, count = next((name, whole // each) for name, each in units if whole % each == 0)
    return name if count == 1 else f"{count:,} {name}s"


def _assets() -> Assets:
    folder, of_pages = files(_PACKAGE) / "assets", Assets.of_pages()
    own = sorted(folder.iterdir(), key=lambda file: file.name)
    scripts = [file.read_text("utf-8") for file in own if file.name.endswith(".js")]
    styles = [file.read_text("utf-8") for file in own if file.name.endswith(".css")]
    return Assets("\n".join([of_pages.script, *scripts]), "\n".join([of_pages.style, *styles]))
