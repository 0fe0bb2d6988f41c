"""The labelling queue. No page shows a review's verdict before the review has its label."""

from collections.abc import Callable
from typing import Any, cast, get_args
from urllib.parse import urlencode

from starlette.responses import Response

from graphexp.common.detectors import GRAPH, cleaned_detector_name
from graphexp.errors import InputError
from graphexp.runtime.labelling.answers import Analyst, Answer, Choice
from graphexp.runtime.labelling.review_leases import LEASE_SECONDS
from graphexp.runtime.labelling.samples import Basis, Sample
from graphexp_service.core.samples import answering, labelling
from graphexp_service.http_adapter.console import sample_words, trends
from graphexp_service.http_adapter.console.analysts import knowing_analyst
from graphexp_service.http_adapter.console.visit import Visit, read_form, redirect, whole_number

_ANSWERS_PER_PAGE = 50


@knowing_analyst
async def overview(visit: Visit, _analyst: Analyst) -> Response:
    """The browser gets its id here, so that both halves of a double click on Draw have it."""
    if visit.backend.live is None:
        return await visit.page("not_live.html", title="Labelling")
    return await visit.page(
        "labelling.html",
        overview=await labelling.overview(visit.backend, visit.page_number()),
        page=visit.page_number(),
        chosen=visit.query,
        words=sample_words,
        stored_reviews=len(visit.backend.snapshot.nodes_of()),
    )


async def draw(visit: Visit) -> Response:
    form = await read_form(visit.request)
    drawn = await labelling.draw(
        visit.backend,
        visit.call,
        Basis(
            detector=cleaned_detector_name(form.get("detector", GRAPH)),
            against=cleaned_detector_name(form["against"], "against") if "against" in form else "",
            by_present_verdicts=form.get("source") == "arrivals_now",
        ),
        from_snapshot=form.get("source") == "snapshot",
        draws_seen=whole_number("number of draws", form["seen"]) if "seen" in form else None,
    )
    return redirect(f"/labelling/{drawn.id}/next")


@knowing_analyst
async def sample(visit: Visit, analyst: Analyst) -> Response:
    shown = await labelling.get_sample(visit.backend, visit.path_part("sample_id"))
    show, stratum = visit.query.get("show", "all"), visit.query.get("stratum", "")
    listed = _answers_to_show(shown, analyst, show)
    code = whole_number("stratum", stratum) if stratum else None
    if code is not None:
        if code >= len(shown.strata):
            raise InputError("The sample has no such stratum. Check the link.")
        listed = [each for each in listed if shown.items[each[1].place].stratum == code]
    from_page_on = listed[(visit.page_number() - 1) * _ANSWERS_PER_PAGE :]
    return await _page(
        visit,
        "sample.html",
        shown,
        analyst,
        show=show,
        stratum=code,
        listed=from_page_on[:_ANSWERS_PER_PAGE],
        page=visit.page_number(),
        has_more=len(from_page_on) > _ANSWERS_PER_PAGE,
        all_taken="taken" in visit.query,
        lease_seconds=LEASE_SECONDS,
    )


def _answers_to_show(shown: Sample, analyst: Analyst, show: str) -> list[tuple[int, Answer]]:
    """Returns them with their numbers, newest first. Some lists have one for each review."""

    def is_decisive(answer: Answer) -> bool:
        return answer == shown.decisive_answers.get(answer.place)

    is_listed: dict[str, Callable[[Answer], bool]] = {
        "all": lambda _answer: True,
        "mine": lambda answer: answer.analyst == analyst,
        "disputed": lambda answer: answer.place in shown.disputed,
        "labelled": lambda answer: is_decisive(answer) and answer.is_label,
        "spam": lambda answer: is_decisive(answer) and shown.labels.get(answer.place, False),
        "skipped": lambda answer: is_decisive(answer) and not answer.is_label,
    }
    if show not in is_listed:
        raise InputError(f"The answers to show are one of {', '.join(is_listed)}. Check the link.")
    listed = [(number, each) for number, each in enumerate(shown.answers) if is_listed[show](each)]
    listed.reverse()
    if show == "disputed":
        listed.sort(key=lambda numbered: numbered[1].place)
    return listed


async def delete(visit: Visit) -> Response:
    await labelling.delete(visit.backend, visit.path_part("sample_id"), visit.call)
    return redirect("/labelling")


@knowing_analyst
async def next_item(visit: Visit, analyst: Analyst) -> Response:
    return await _lead_on(visit, await _stored_sample(visit), analyst)


@knowing_analyst
async def item(visit: Visit, analyst: Analyst) -> Response:
    shown = await labelling.get_sample(visit.backend, visit.path_part("sample_id"))
    place = _place(visit)
    review = shown.item_at(place)
    is_taken = (
        place not in shown.standing_answers
        and await answering.lease_one(visit.backend, shown, analyst, [place]) is None
    )
    return await _page(
        visit,
        "sample_item.html",
        shown,
        analyst,
        place=place,
        item=review,
        is_taken=is_taken,
        listed=[(number, each) for number, each in enumerate(shown.answers) if each.place == place],
    )


@knowing_analyst
async def answer(visit: Visit, analyst: Analyst) -> Response:
    form, place = await read_form(visit.request), _place(visit)
    if form.get("choice") not in get_args(Choice):
        raise InputError("The answer is missing. Choose spam, genuine or skip.")
    answered = await answering.answer(
        visit.backend,
        await _stored_sample(visit),
        place,
        cast(Choice, form["choice"]),
        analyst=analyst,
        seen=whole_number("number of answers", form.get("seen", "0")),
        insists=form.get("overruled") == form["choice"],
        call=visit.call,
    )
    return await _lead_on(visit, answered, analyst, last=place + 1)


@knowing_analyst
async def withdraw(visit: Visit, analyst: Analyst) -> Response:
    form = await read_form(visit.request)
    number = whole_number("answer's number", form.get("answer", "")) - 1
    changed = await answering.withdraw(
        visit.backend, await _stored_sample(visit), number, analyst=analyst, call=visit.call
    )
    same_list = urlencode(
        {name: form[name] for name in ("show", "stratum", "page") if name in form}
    )
    return redirect(f"/labelling/{changed.id}?{same_list}#answers")


async def _lead_on(visit: Visit, shown: Sample, analyst: Analyst, **query: int) -> Response:
    """To the analyst's next review or, without one, to the sample's page."""
    address = f"/labelling/{shown.id}"
    place = await answering.lease_one(visit.backend, shown, analyst, shown.waiting)
    if place is not None:
        address += f"/{place + 1}"
    elif shown.waiting:
        query["taken"] = 1
    return redirect(f"{address}?{urlencode(query)}" if query else address)


async def _page(
    visit: Visit, template: str, shown: Sample, analyst: Analyst, **values: Any
) -> Response:
    last = whole_number("last review", visit.query.get("last", "0")) - 1
    return await visit.page(
        template,
        sample=shown,
        analyst=analyst,
        last=shown.answer_of(analyst, last),
        may_answer=visit.caller.may("Ingest"),
        trends=trends,
        words=sample_words,
        **values,
    )


async def _stored_sample(visit: Visit) -> Sample:
    return await labelling.stored_sample(visit.backend, visit.path_part("sample_id"))


def _place(visit: Visit) -> int:
    """In an address, the reviews of a sample count from 1."""
    return whole_number("review's number", visit.path_part("number")) - 1
