"""The queue, a campaign's page, and the campaigns of a product, an account or a link."""

import asyncio
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence, Set

from starlette.responses import Response

from graphexp.common.campaigns import STATES, campaign_request
from graphexp.common.terms import PRODUCT, REVIEW, REVIEWER
from graphexp.engine.campaigns import states
from graphexp.engine.campaigns.dismissals import dismissed_by
from graphexp.errors import GraphExpError, InputError, quoted
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import listing
from graphexp_service.core.auth.rights import DECIDE
from graphexp_service.core.campaigns import all_campaigns
from graphexp_service.http_adapter.console import (
    campaign_actions,
    campaign_progress,
    decisions,
    downloads,
    flags,
)
from graphexp_service.http_adapter.console.campaign_drawing import drawing_of
from graphexp_service.http_adapter.console.campaign_timeline import products_to_show, timelines_of
from graphexp_service.http_adapter.console.visit import Visit

_CAMPAIGNS_PER_PAGE = 15
_REVIEWS_PER_PAGE = 1000  # With their accounts, they are few enough to decide at once.
_MOST_OFFERED_LINKS = 30
_MOST_FLAGS = 10
_MOST_OF_A_NODE = 5
_STALE_SECONDS = 2  # A busy graph's campaigns are not fetched anew for each node's page.
_ORDERS = ("worst", "newest")


async def queue(visit: Visit) -> Response:
    state, order = _choice(visit, "state", STATES), _choice(visit, "order", _ORDERS)
    found = await all_campaigns(visit.backend, visit.call)
    dismissed = await visit.backend.on_disk(visit.backend.dismissals.reviews)
    every = await asyncio.to_thread(_with_states, found.campaigns, dismissed)
    matching = [campaign for campaign in every.campaigns if campaign.state == state]
    if order == "newest":
        matching.sort(key=lambda campaign: -campaign.end)
    counts = Counter(campaign.state for campaign in every.campaigns)
    page, last_page, shown = _page_of(visit, len(matching), _CAMPAIGNS_PER_PAGE)
    return await visit.page(
        "queue.html",
        shown=matching[shown],
        counts={each: counts[each] for each in STATES},
        note=found.note,
        flags=await flags.open_flags(visit, _MOST_FLAGS),
        state=state,
        order=order,
        orders=_ORDERS,
        page=page,
        last_page=last_page,
    )


async def campaign(visit: Visit) -> Response:
    backend, call, wanted = visit.backend, visit.call, visit.query.get("id", "")
    request = campaign_request(wanted)
    found = await all_campaigns(backend, call)
    history = await backend.on_disk(backend.dismissals.history)
    (shown,) = states.select(found, request, dismissed_by(history)).campaigns
    if downloads.is_asked_for(visit):
        return await downloads.review_list(visit, f"campaign-{shown.id}", shown.review_ids)
    listed = await listing.reviews_by_id(backend, shown.review_ids, call)
    products = {
        product_id: await listing.ratings_over_time(backend, product_id, call)
        for product_id in products_to_show(listed)
    }
    progress = await asyncio.to_thread(campaign_progress.progress_of, listed, history)
    page, last_page, on_page = _page_of(visit, len(progress.rows), _REVIEWS_PER_PAGE)
    may_act = visit.caller.may(DECIDE)
    return await visit.page(
        "campaign.html",
        campaign=shown,
        wanted=wanted,
        listed=listed,
        progress=progress,
        rows=progress.rows[on_page],
        page=page,
        last_page=last_page,
        timelines=await asyncio.to_thread(timelines_of, listed, products),
        drawing=await asyncio.to_thread(drawing_of, listed.reviews),
        actions=await decisions.actions_on(visit, _targets_of(shown)),
        may_act=may_act,
        most_links=_MOST_OFFERED_LINKS,
        dismissal_obstacle=await _dismissal_obstacle(visit) if may_act else "",
        just_dismissed=visit.query.get("dismissed", ""),
    )


async def of_node(visit: Visit, kind: str, node_id: str) -> pb.ListCampaignsResponse:
    """The worst campaigns that a product, an account or a link is in, whatever their state."""

    def holds_node(campaign: pb.Campaign) -> bool:
        if kind in (PRODUCT, REVIEWER):
            return node_id in (campaign.product_ids if kind == PRODUCT else campaign.reviewer_ids)
        return pb.CampaignLink(kind=kind, id=node_id) in campaign.links

    backend = visit.backend
    found = await all_campaigns(backend, visit.call, stale_seconds=_STALE_SECONDS)
    holding = await asyncio.to_thread(lambda: list(filter(holds_node, found.campaigns)))
    dismissed = await backend.on_disk(backend.dismissals.reviews) if holding else frozenset()
    return _with_states(holding, dismissed, top=_MOST_OF_A_NODE)


async def has_id(visit: Visit, wanted: str) -> bool:
    """Whether a campaign has or had this id."""
    found = await all_campaigns(visit.backend, visit.call)
    return any(wanted in (each.id, *each.other_ids) for each in found.campaigns)


def _targets_of(campaign: pb.Campaign) -> list[tuple[str, str]]:
    return [
        *((REVIEW, review_id) for review_id in campaign.review_ids),
        *((REVIEWER, reviewer_id) for reviewer_id in campaign.reviewer_ids),
        *((link.kind, link.id) for link in campaign.links),
    ]


def _with_states(
    campaigns: Sequence[pb.Campaign], dismissed: Set[int], top: int | None = None
) -> pb.ListCampaignsResponse:
    request = pb.ListCampaignsRequest(state="all", top=top or len(campaigns) + 1)
    return states.select(pb.ListCampaignsResponse(campaigns=campaigns), request, dismissed)


async def _dismissal_obstacle(visit: Visit) -> str:
    """Why the service cannot keep a dismissal. Empty if it can."""
    try:
        await visit.backend.on_disk(visit.backend.dismissals.check_writable)
    except GraphExpError as error:
        return str(error)
    return ""


def _choice(visit: Visit, name: str, choices: Sequence[str]) -> str:
    """The first is the default."""
    chosen = visit.query.get(name, choices[0])
    if chosen not in choices:
        raise InputError(f"The {name} is {quoted(chosen)}; choose {', '.join(choices)}.")
    return chosen


def _page_of(visit: Visit, total: int, per_page: int) -> tuple[int, int, slice]:
    """The page's number, the last one's, and its places. Acting may have shortened the list."""
    last_page = max(math.ceil(total / per_page), 1)
    page = min(visit.page_number(), last_page)
    return page, last_page, slice((page - 1) * per_page, page * per_page)


ROUTES: list[tuple[str, str, Callable[[Visit], Awaitable[Response]], *tuple[str, ...]]] = [
    ("GET", "/queue", queue, "ListCampaigns"),
    ("GET", "/campaign", campaign, "ListCampaigns"),
    ("POST", "/campaign", campaign_actions.preview, "ListCampaigns", DECIDE),
    ("POST", "/campaign/dismiss", campaign_actions.dismiss, "ListCampaigns", DECIDE),
    ("POST", "/campaign/undo", campaign_actions.undo_dismissal, "ListCampaigns", DECIDE),
]
