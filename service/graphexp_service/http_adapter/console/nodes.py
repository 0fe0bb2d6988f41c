"""The search, a review's explanation, and the reviews of a reviewer, a product or a link."""

import asyncio
from http import HTTPStatus
from typing import NamedTuple

from starlette.responses import Response

from graphexp.common.events import NAMED_KINDS
from graphexp.common.options import MAX_ID_BYTES, SearchOptions
from graphexp.common.rating_words import by_id, shown_reviews
from graphexp.engine.audit.targets.selections import Selection
from graphexp.engine.decisions.actions import TargetHistory
from graphexp.engine.snapshot.review_lists import (
    MOST_LISTED_LINKS,
    Choice,
    review_details,
)
from graphexp.errors import InputError, NotFoundError, quoted
from graphexp.outputs.explanation.standings import is_link
from graphexp.outputs.pages.render import explanation_values, snapshot_values
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import explaining, listing, snapshots
from graphexp_service.core.past_reviews import past_reviews
from graphexp_service.core.validation import target_of
from graphexp_service.http_adapter.console import campaigns, decisions, downloads, urls
from graphexp_service.http_adapter.console.rating_chart import rating_chart
from graphexp_service.http_adapter.console.urls import node_url
from graphexp_service.http_adapter.console.visit import Visit, redirect, whole_number

_LINKED_KINDS = ("reviewer", "product")
_MOST_CHARTED_AT_ONCE = 10_000  # For a product with more reviews, ratings.js fetches the chart.


class Match(NamedTuple):
    kind: str
    id: str
    """For a link whose value is hashed, the hash."""
    reviews: int
    """0 if it is the node that is judged, such as a review, or if it has none."""
    flagged: int | None
    """None if the graph has only its decisions."""


class Removal(NamedTuple):
    """What is still known of a removed review."""

    review: pb.NewReview | None
    details: pb.ReviewDetails


async def home(visit: Visit) -> Response:
    described = await snapshots.get_snapshot(visit.backend, pb.GetSnapshotRequest(), visit.call)
    snapshot = visit.backend.snapshot
    kinds = snapshot.shape.kinds[: len(NAMED_KINDS)]  # A link's value is personal data.
    examples = {kind: snapshot.index.id_of(snapshot.nodes_of(kind)[0]) for kind in kinds}
    return await visit.page(
        "home.html",
        **snapshot_values(described.snapshot),
        live=described.live,
        examples=examples,
        workers=visit.backend.live_workers,
    )


async def search(visit: Visit) -> Response:
    """Kinds may share ids, so the id is looked up as each. A single match opens at once."""
    wanted = visit.query.get("id", "").strip()
    if not wanted:
        return redirect("/")
    info, kinds = visit.backend.snapshot.info(), list(visit.backend.snapshot.kinds)
    # As any other kind, the value of a link would reach Redis without being hashed.
    hashed = list(info.links) if info.links_hashed else []
    matches, was_removed = await _matches(visit, hashed, wanted), False
    if not matches:
        matches = await _matches(visit, [each for each in kinds if each not in hashed], wanted)
        was_removed = await _was_removed(visit, wanted)
    if was_removed:
        return await _page_of_removed(visit, wanted, matches, HTTPStatus.OK)
    if len(matches) == 1:
        return redirect(node_url(matches[0].kind, matches[0].id))
    if not matches and await campaigns.has_id(visit, wanted):
        return redirect(urls.campaign_url(wanted))
    return await visit.page("search.html", wanted=wanted, matches=matches, removal=None)


async def explanation(kind: str, visit: Visit) -> Response:
    backend, search, node_id = visit.backend, _search_in(visit), _id_in(visit)
    try:
        explained = await _explain(visit, kind, node_id, search)
    except NotFoundError:
        if await _was_removed(visit, node_id):
            return await _page_of_removed(visit, node_id, [], HTTPStatus.NOT_FOUND)
        raise
    request = pb.GetSnapshotRequest(snapshot_id=explained.snapshot_id)
    info = backend.snapshot.info()
    if info.snapshot_id != explained.snapshot_id:  # The snapshot has just been swapped.
        info = (await snapshots.get_snapshot(backend, request, visit.call)).snapshot
    linked = {term.kind: term.id for term in explained.attribution if term.kind in _LINKED_KINDS}
    details = {}
    if ids := shown_reviews([explained]):
        listed = await listing.reviews_by_id(backend, ids, visit.call, explained.position)
        details = by_id(listed.details())
    return await visit.page(
        "node.html",
        **explanation_values([explained], info, details),
        linked=linked,
        history=await decisions.history_of(visit, kind, explained.target_id),
        other_search=None if search == SearchOptions() else search,
    )


async def link(visit: Visit) -> Response:
    kind = visit.query.get("kind", "")
    if kind not in visit.backend.snapshot.shape.further_links:
        raise NotFoundError(f"The graph has no kind of link {quoted(kind)}. Search for the id.")
    return await reviews(kind, visit)


async def reviews(kind: str, visit: Visit) -> Response:
    backend, call, page = visit.backend, visit.call, visit.page_number()
    node_id, choice = _id_in(visit), urls.choice_in(visit.query)
    try:
        whole = listed = await listing.reviews_of(backend, kind, node_id, page, call)
    except NotFoundError:
        if history := await _decided_history(visit, kind, node_id):
            return await visit.page("without_reviews.html", history=history)
        raise
    if kind not in _LINKED_KINDS:
        node_id = whole.standings[0].id
    if downloads.is_asked_for(visit):
        chosen = await listing.choose(backend, kind, node_id, choice, None, call)
        return await downloads.review_list(visit, f"{kind}-{node_id}", chosen.ids)
    if choice != Choice():
        listed = await listing.chosen_reviews(backend, kind, node_id, choice, page, call)
    chart, has_chart = None, kind == "product" and whole.has_times
    chart_follows = has_chart and whole.total > _MOST_CHARTED_AT_ONCE and "chart" not in visit.query
    if has_chart and not chart_follows:
        ratings = await listing.ratings_over_time(backend, node_id, call)
        chart = await asyncio.to_thread(rating_chart, ratings)
    return await visit.page(
        "linked_node.html",
        **snapshot_values(backend.snapshot.info()),
        kind=kind,
        node_id=node_id,
        whole=whole,
        listed=listed,
        choice=choice,
        chart=chart,
        chart_follows=chart_follows,
        history=await decisions.history_of(visit, kind, node_id),
        campaigns=await campaigns.of_node(visit, kind, node_id),
        links=[each for each in whole.standings if is_link(each) and each.kind != kind],
        most_links=MOST_LISTED_LINKS,
    )


async def all_reviews(visit: Visit) -> Response:
    """Those of the snapshot. Elsewhere only an audit lists them all, so this needs that right."""
    snapshot, order = visit.backend.snapshot, urls.order_in(visit.query)
    if not snapshot.is_review_network:
        raise NotFoundError("The graph has no reviews. An audit lists its nodes.")
    plan = await listing.plan_of_snapshot(visit.backend)
    selection = Selection(outcome=visit.query.get("outcome", "all"))
    if downloads.is_asked_for(visit):
        return await downloads.audited_reviews(visit, f"snapshot-{snapshot.id}", plan, selection)
    listed = await listing.audited_reviews(plan, selection, visit.page_number(), order)
    values = snapshot_values(snapshot.info())
    return await visit.page("all_reviews.html", **values, listed=listed, outcome=selection.outcome)


def _id_in(visit: Visit) -> str:
    if not visit.query.get("id"):
        raise InputError("The address has no id. Check the link, or search for the id.")
    return visit.query["id"]


def _search_in(visit: Visit) -> SearchOptions:
    default = SearchOptions()
    size = whole_number("size", visit.query.get("size", str(default.size)))
    return SearchOptions(method=visit.query.get("method", default.method), size=size)


async def _explain(visit: Visit, kind: str, node_id: str, search: SearchOptions) -> pb.Explanation:
    request = pb.ExplainRequest(target_id=node_id, kind=kind, options=search.to_proto())
    response = await explaining.explain(visit.backend, request, visit.call)
    return pb.ExplainResponse.FromString(response).explanation


async def _matches(visit: Visit, kinds: list[str], wanted: str) -> list[Match]:
    found = await asyncio.gather(*(_match(visit, kind, wanted) for kind in kinds))
    return [match for match in found if match]


async def _match(visit: Visit, kind: str, wanted: str) -> Match | None:
    try:
        if kind != visit.backend.snapshot.shape.scored_kind:
            listed = await listing.reviews_of(visit.backend, kind, wanted, 1, visit.call)
            node_id = wanted if kind in _LINKED_KINDS else listed.standings[0].id
            return Match(kind, node_id, listed.total, listed.flagged)
        verdict = (await _explain(visit, kind, wanted, SearchOptions())).verdict
        return Match(kind, wanted, 0, verdict.flagged)
    except NotFoundError:
        history = await _decided_history(visit, kind, wanted)
        return Match(kind, history.id, 0, None) if history else None
    except InputError:  # The text is too long to be an id.
        return None


async def _decided_history(visit: Visit, kind: str, node_id: str) -> TargetHistory | None:
    """A ban outlasts the removal of its account's or its link's reviews. None without decisions."""
    if kind == visit.backend.snapshot.shape.scored_kind:
        return None
    request = pb.ExplainRequest(target_id=node_id, kind=kind)
    name = str(target_of(request, kind, visit.backend))
    history = await decisions.history_of(visit, kind, name)
    return history if history and history.rows else None


async def _was_removed(visit: Visit, review_id: str) -> bool:
    may_be_one = visit.backend.snapshot.is_review_network and len(review_id) <= MAX_ID_BYTES
    return may_be_one and await listing.was_removed(visit.backend, review_id, visit.call)


async def _page_of_removed(
    visit: Visit, review_id: str, matches: list[Match], status: int
) -> Response:
    backend, removal = visit.backend, Removal(None, pb.ReviewDetails())
    if backend.live:
        found = await past_reviews(backend, backend.live.admission, [review_id])
        if review := found.get(review_id):
            rating = review.rating if review.HasField("rating") else None
            time = review.time if review.HasField("time") else None
            scale = backend.snapshot.rating_scale
            removal = Removal(review, review_details(review_id, rating, time, scale))
    history = await decisions.history_of(visit, "review", review_id)
    return await visit.page(
        "search.html", status, wanted=review_id, matches=matches, removal=removal, history=history
    )
