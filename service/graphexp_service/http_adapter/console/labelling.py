"""The labelling queue. No page shows a review's verdict before the review has its label."""

from typing import Any, cast, get_args

from starlette.responses import Response

from graphexp.errors import InputError
from graphexp.runtime.live_log.samples import Choice, Sample
from graphexp_service.core import labelling
from graphexp_service.http_adapter.console import trends
from graphexp_service.http_adapter.console.visit import Visit, read_form, redirect, whole_number


async def overview(visit: Visit) -> Response:
    if visit.backend.live is None:
        return await visit.page("not_live.html", title="Labelling")
    return await visit.page(
        "labelling.html",
        overview=await labelling.overview(visit.backend, visit.page_number()),
        page=visit.page_number(),
        stored_reviews=len(visit.backend.snapshot.nodes_of()),
    )


async def draw(visit: Visit) -> Response:
    from_snapshot = (await read_form(visit.request)).get("source") == "snapshot"
    drawn = await labelling.draw(visit.backend, visit.call, from_snapshot=from_snapshot)
    return redirect(_next_url(drawn))


async def sample(visit: Visit) -> Response:
    return await _page(visit, "sample.html", await _sample(visit))


async def delete(visit: Visit) -> Response:
    await labelling.delete(visit.backend, visit.path_part("sample_id"), visit.call)
    return redirect("/labelling")


async def item(visit: Visit) -> Response:
    found, place = await _sample(visit), _place(visit)
    return await _page(
        visit, "sample_item.html", found, place=place, item=labelling.item_at(found, place)
    )


async def answer(visit: Visit) -> Response:
    choice, place = (await read_form(visit.request)).get("choice"), _place(visit)
    if choice not in get_args(Choice):
        raise InputError("The answer is missing. Choose spam, genuine or skip.")
    sample_id = visit.path_part("sample_id")
    answered = await labelling.answer(
        visit.backend, sample_id, place, cast(Choice, choice), visit.call
    )
    return redirect(f"{_next_url(answered)}?last={place + 1}")


async def _page(visit: Visit, template: str, shown: Sample, **values: Any) -> Response:
    last = whole_number("last review", visit.query.get("last", "0")) - 1
    return await visit.page(
        template,
        sample=shown,
        last=last if last in shown.answers else None,
        rate=shown.miss_rate,
        next_url=_next_url(shown),
        trends=trends,
        **values,
    )


async def _sample(visit: Visit) -> Sample:
    return await labelling.get_sample(visit.backend, visit.path_part("sample_id"))


def _place(visit: Visit) -> int:
    """In an address, the reviews of a sample count from 1."""
    return whole_number("review's number", visit.path_part("number")) - 1


def _next_url(shown: Sample) -> str:
    place = labelling.next_place(shown)
    return f"/labelling/{shown.id}" + ("" if place is None else f"/{place + 1}")
