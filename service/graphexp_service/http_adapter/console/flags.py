"""The flags that wait for a moderator: flagged reviews without a decision."""

from starlette.responses import Response

from graphexp.engine.snapshot.review_lists import REVIEWS_PER_PAGE, ReviewList
from graphexp.outputs.pages.render import snapshot_values
from graphexp_service.core import listing
from graphexp_service.core.moderation.histories import ask
from graphexp_service.http_adapter.console import downloads
from graphexp_service.http_adapter.console.visit import Visit


async def open_flags(visit: Visit, most: int = REVIEWS_PER_PAGE, page: int = 1) -> ReviewList:
    """Return the start of a page of them, for the macros in `flag_pieces.html`."""
    ids, total = await ask(visit.backend, "open_flags", visit.call, page=page)
    listed = await listing.reviews_by_id(visit.backend, ids[:most], visit.call)
    return listed._replace(total=total, flagged=total, page=page)


async def page(visit: Visit) -> Response:
    if downloads.is_asked_for(visit):
        ids, _total = await ask(visit.backend, "open_flags", visit.call, page=None)
        return await downloads.review_list(visit, "flags", ids)
    listed = await open_flags(visit, page=visit.page_number())
    values = snapshot_values(visit.backend.snapshot.info())
    return await visit.page("flags.html", **values, listed=listed)
