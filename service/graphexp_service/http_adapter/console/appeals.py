"""The page of an appeal."""

from starlette.responses import Response

from graphexp.common.appeals import appeal_request
from graphexp.outputs.pages.appeal import appeal_values
from graphexp_service.core.appeals import get_appeal
from graphexp_service.http_adapter.console.downloads import unless_caller_leaves
from graphexp_service.http_adapter.console.visit import Visit


async def page(visit: Visit) -> Response:
    """It may take longer than other pages."""
    on = visit.query.get("on", "").strip()
    request = appeal_request(visit.query.get("id", ""), on or None)
    making = get_appeal(visit.backend, request, visit.call._replace(deadline=None))
    response = await unless_caller_leaves(visit, making)
    return await visit.page("appeal_view.html", **appeal_values(response.appeal), on=on)
