"""Confirming and dismissing a campaign, or the part of it that is ticked.

Each form names its reviews, so an action never reaches one that joined after the page was shown.
"""

from starlette.datastructures import QueryParams
from starlette.responses import Response

from graphexp.common.campaigns import campaign_request
from graphexp.common.terms import REVIEW, REVIEWER
from graphexp.engine.campaigns import states
from graphexp.engine.graph.digests import id_digest
from graphexp.errors import InputError
from graphexp.runtime.labelling.answers import Analyst
from graphexp_service.core import listing
from graphexp_service.core.campaigns import list_campaigns
from graphexp_service.http_adapter.console import decisions
from graphexp_service.http_adapter.console import decisions_forms as forms
from graphexp_service.http_adapter.console.analysts import knowing_analyst
from graphexp_service.http_adapter.console.urls import campaign_url
from graphexp_service.http_adapter.console.visit import Visit, read_form, redirect


async def preview(visit: Visit) -> Response:
    """Show what the button that was pressed would change."""
    form = await _read(visit)
    review_ids, verdict = _ticked_reviews(form), form.get("verdict", "")
    if verdict == "dismiss":
        return await _preview_dismissal(visit, form, review_ids)
    targets = [(REVIEW, review_id) for review_id in review_ids]
    if form.get("accounts"):
        listed = await listing.reviews_by_id(visit.backend, review_ids, visit.call)
        targets += [(REVIEWER, review.reviewer_id) for review in listed.reviews]
    targets += [target for target in forms.targets_in(form) if target[0] != REVIEW]
    back = campaign_url(form.get("id", ""))
    return await decisions.preview_page(visit, targets, verdict, form.get("reason", ""), back)


@knowing_analyst
async def dismiss(visit: Visit, analyst: Analyst) -> Response:
    form, backend = await _read(visit), visit.backend
    review_ids, reason = _ticked_reviews(form), form.get("reason", "").strip()
    dismissal_id = await backend.on_disk(
        lambda: backend.dismissals.dismiss(
            review_ids, by=str(analyst), reason=reason, is_whole=bool(form.get("is_whole"))
        )
    )
    visit.call.log_change("reviews dismissed", dismissal=dismissal_id, reviews=len(review_ids))
    return redirect(f"{campaign_url(form.get('id', ''))}&dismissed={dismissal_id}")


@knowing_analyst
async def undo_dismissal(visit: Visit, analyst: Analyst) -> Response:
    form, backend = await _read(visit), visit.backend
    dismissal_id = form.get("dismissal", "")
    await backend.on_disk(lambda: backend.dismissals.undo(dismissal_id, by=str(analyst)))
    visit.call.log_change("dismissal undone", dismissal=dismissal_id)
    return redirect(campaign_url(form.get("id", "")))


async def _preview_dismissal(visit: Visit, form: QueryParams, ticked: list[str]) -> Response:
    backend = visit.backend
    await backend.on_disk(backend.dismissals.check_writable)
    request = campaign_request(form.get("id", ""))
    (campaign,) = (await list_campaigns(backend, request, visit.call)).campaigns
    still_open = set(campaign.open_review_ids)
    review_ids = [review_id for review_id in ticked if review_id in still_open]
    if not review_ids:
        raise InputError(
            "None of the ticked reviews is open in this campaign. Go back, and load its page again."
        )
    states.apply_dismissals(campaign, set(map(id_digest, review_ids)))
    listed = await listing.reviews_by_id(backend, review_ids, visit.call)
    return await visit.page(
        "dismissal.html",
        campaign=campaign,
        review_ids=review_ids,
        flagged=listed.flagged,
        left_alone=len(ticked) - len(review_ids),
        is_whole=not campaign.open_review_ids or form.get("open_reviews") == str(len(review_ids)),
        reason=form.get("reason", ""),
    )


async def _read(visit: Visit) -> QueryParams:
    return forms.unpacked(await read_form(visit.request, forms.MOST_FORM_BYTES))


def _ticked_reviews(form: QueryParams) -> list[str]:
    review_ids = [target_id for kind, target_id in forms.targets_in(form) if kind == REVIEW]
    if not review_ids:
        raise InputError("No review is ticked. Go back, and tick those to act on.")
    return list(dict.fromkeys(review_ids))
