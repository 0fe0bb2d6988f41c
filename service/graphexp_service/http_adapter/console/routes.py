"""The console's views, each with the RPCs whose rights it needs."""

from collections.abc import Awaitable, Callable
from functools import partial

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from graphexp.errors import GraphExpError
from graphexp_service.core.observing import CONSOLE, observed
from graphexp_service.http_adapter.console import (
    appeals,
    audits,
    campaigns,
    decisions,
    detectors,
    flags,
    kept_files,
    labelling,
    nodes,
)
from graphexp_service.http_adapter.console.live import LiveViews, arrivals
from graphexp_service.http_adapter.console.visit import Console, Visit

View = Callable[[Visit], Awaitable[Response]]

_PATIENCE_SECONDS = 30


def console_routes(console: Console) -> list[Route]:
    def route(method: str, path: str, view: View, *like_rpcs: str) -> Route:
        return Route(path, partial(_serve, console, view, like_rpcs), methods=[method])

    live = LiveViews(console)
    report, rows = "/audits/{audit_id}/report", "/audits/{audit_id}/rows"
    sample, item = "/labelling/{sample_id}", "/labelling/{sample_id}/{number}"
    return [
        route("GET", "/", nodes.home, "GetSnapshot"),
        route("GET", "/search", nodes.search, "Explain"),
        route("GET", "/review", partial(nodes.explanation, "review"), "Explain"),
        route("GET", "/node", partial(nodes.explanation, "node"), "Explain"),
        route("GET", "/reviewer", partial(nodes.reviews, "reviewer"), "Explain"),
        route("GET", "/product", partial(nodes.reviews, "product"), "Explain"),
        route("GET", "/reviews", nodes.all_reviews, "Explain", "StreamAuditResults"),
        route("GET", "/appeal", appeals.page, "GetAppeal"),
        route("GET", "/link", nodes.link, "Explain"),
        route("GET", "/live", live.page, "WatchVerdicts"),
        route("GET", "/live/reviews", arrivals, "WatchVerdicts", "Explain"),
        route("GET", "/parts/changes", live.changes, "WatchVerdicts"),
        route("GET", "/parts/rates", live.rates, "WatchVerdicts"),
        route("GET", "/parts/comparison", live.comparison, "WatchVerdicts"),
        route("GET", "/audits", audits.overview, "ListAudits"),
        route("GET", "/parts/audits", audits.table, "ListAudits"),
        route("POST", "/audits", audits.start, "SubmitAudit"),
        route("GET", "/audits/{audit_id}", audits.audit, "GetAudit"),
        route("GET", "/parts/audits/{audit_id}", audits.progress, "GetAudit"),
        route("POST", "/audits/{audit_id}/cancel", audits.cancel, "CancelAudit"),
        route("POST", "/audits/{audit_id}/repeat", audits.repeat, "GetAudit", "SubmitAudit"),
        route("POST", "/audits/{audit_id}/delete", audits.delete, "DeleteAudit"),
        route("GET", f"{report}.html", partial(kept_files.report, "html"), "GetAudit"),
        route("GET", f"{report}.json", partial(kept_files.report, "json"), "GetAudit"),
        route("GET", "/audits/{audit_id}/reviews", audits.reviews, "StreamAuditResults"),
        route("GET", f"{rows}.csv", partial(kept_files.rows, "csv"), "StreamAuditResults"),
        route("GET", f"{rows}.xlsx", partial(kept_files.rows, "xlsx"), "StreamAuditResults"),
        route("GET", "/labelling", labelling.overview, "GetAudit"),
        route("POST", "/labelling", labelling.draw, "GetAudit", "Ingest"),
        route("GET", f"{sample}.csv", partial(kept_files.sample_answers, "csv"), "GetAudit"),
        route("GET", f"{sample}.xlsx", partial(kept_files.sample_answers, "xlsx"), "GetAudit"),
        route("GET", f"{sample}.json", kept_files.sample_result, "GetAudit"),
        route("GET", sample, labelling.sample, "GetAudit"),
        route("POST", f"{sample}/delete", labelling.delete, "DeleteAudit", "Ingest"),
        route("GET", f"{sample}/next", labelling.next_item, "GetAudit", "Ingest"),
        route("POST", f"{sample}/withdraw", labelling.withdraw, "GetAudit", "Ingest"),
        route("GET", item, labelling.item, "GetAudit", "Ingest"),
        route("POST", item, labelling.answer, "GetAudit", "Ingest"),
        *(route(*each) for each in decisions.ROUTES),
        route("GET", "/flags", flags.page, "Explain"),
        *(route(*each) for each in campaigns.ROUTES),
        *(route(*each) for each in detectors.ROUTES),
    ]


async def _serve(
    console: Console, view: View, like_rpcs: tuple[str, ...], request: Request
) -> Response:
    caller = request.state.caller
    call = caller.begin_call(_PATIENCE_SECONDS)
    try:
        with observed(CONSOLE, call), console.backend.open_calls.holding():
            for rpc in like_rpcs:
                caller.check(rpc)
            return await view(Visit(console, request, caller, call))
    except GraphExpError as error:
        return await console.error_page(request, error)
