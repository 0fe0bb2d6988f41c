"""Starts, watches, reads and deletes audits, and lists the reviews behind their figures."""

import asyncio
import secrets
from functools import partial
from http import HTTPStatus

from starlette.datastructures import QueryParams
from starlette.responses import Response

from graphexp.common.audit_options import AuditOptions
from graphexp.common.comparison_words import detector_noun
from graphexp.common.detectors import GRAPH
from graphexp.common.nouns import Nouns
from graphexp.common.times import PERIOD_NAMES, unix_seconds
from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.audit.targets.outcomes import OUTCOMES
from graphexp.engine.audit.targets.own_columns import (
    DEGREE_COLUMNS,
    NODE_DEGREE_COLUMN,
    groupable_columns,
)
from graphexp.errors import InputError, LimitError, quoted
from graphexp.outputs.audit import wording
from graphexp.outputs.pages.render import WITHOUT_LINKS, Values, audit_values
from graphexp.runtime.job_queue.audits.audit_record import AuditRecord
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core import auditing, detectors, listing
from graphexp_service.core.audit_catalogue import require_rows
from graphexp_service.http_adapter.console import downloads, urls
from graphexp_service.http_adapter.console.visit import Visit, read_form, redirect

_AUDITS_PER_PAGE = 20


async def overview(visit: Visit) -> Response:
    return await _overview(visit, form=visit.query)


async def table(visit: Visit) -> Response:
    values = await _table_values(visit)
    return visit.part(await visit.render("audits_table.html", **values))


async def start(visit: Visit) -> Response:
    form = await read_form(visit.request)
    try:
        # The form's own key makes a second click on its button harmless.
        request = pb.SubmitAuditRequest(
            options=_options_in(form), idempotency_key=form.get("key", "")
        )
        audit = (await auditing.submit_audit(visit.backend, request, visit.call)).audit
    except (InputError, LimitError) as error:
        return await _overview(visit, form, problem=str(error))
    return redirect(f"/audits/{audit.audit_id}")


async def audit(visit: Visit) -> Response:
    record = await record_in(visit)
    if record.state != "SUCCEEDED":
        return await visit.page(
            "audit_state.html", audit=record, workers=visit.backend.live_workers
        )
    report = await auditing.report_of(visit.backend, record)
    links: Values = {"queue_url": _queue_url(visit)}
    if Nouns.of_report(report).positive:
        links["selection_url"] = partial(urls.selection_url, record.id)
    if record.rows_expired:  # By now, the graph may also lack the nodes that the report names.
        links = WITHOUT_LINKS
    key = secrets.token_hex(16)
    return await visit.page(
        "audit_report.html", **audit_values(report), **links, audit=record, key=key
    )


async def repeat(visit: Visit) -> Response:
    """Starts an audit with the options of an earlier one."""
    record, form = await record_in(visit), await read_form(visit.request)
    if record.from_ids:
        raise InputError("The ids that this audit listed are not kept. Submit it with them again.")
    request = pb.SubmitAuditRequest(
        options=record.options.to_proto(), idempotency_key=form.get("key", "")
    )
    started = (await auditing.submit_audit(visit.backend, request, visit.call)).audit
    return redirect(f"/audits/{started.audit_id}")


async def progress(visit: Visit) -> Response:
    record, workers = await record_in(visit), visit.backend.live_workers
    return visit.part(await visit.render("audit_progress.html", audit=record, workers=workers))


async def cancel(visit: Visit) -> Response:
    request = pb.CancelAuditRequest(audit_id=visit.path_part("audit_id"))
    cancelled = (await auditing.cancel_audit(visit.backend, request, visit.call)).audit
    return redirect(f"/audits/{cancelled.audit_id}")


async def delete(visit: Visit) -> Response:
    request = pb.DeleteAuditRequest(audit_id=visit.path_part("audit_id"))
    await auditing.delete_audit(visit.backend, request, visit.call)
    return redirect("/audits")


async def reviews(visit: Visit) -> Response:
    record, selection = require_rows(await record_in(visit)), urls.selection_in(visit.query)
    plan, order = await listing.plan_of(visit.backend, record.id), urls.order_in(visit.query)
    if downloads.is_asked_for(visit):
        name = f"audit-{record.id}-{selection.outcome}"
        return await downloads.audited_reviews(visit, name, plan, selection)
    listed = await listing.audited_reviews(plan, selection, visit.page_number(), order)
    report = await auditing.report_of(visit.backend, record)
    nouns = Nouns.of_report(report)
    outcome_names = {key: outcome.name(nouns) for key, outcome in OUTCOMES.items()}
    return await visit.page(
        "audit_reviews.html",
        audit=record,
        selection=selection,
        listed=listed,
        nouns=nouns,
        ranked_by=wording.ranked_score(report),
        removed=report.removed,
        rival=detector_noun(record.options.against or GRAPH),
        queue_url=_queue_url(visit),
        why_partial=wording.why_errors_may_be_unknown(report, selection.outcome),
        outcome_names=outcome_names,
        outcome_urls={
            outcome: urls.url_of_selection(record.id, selection._replace(outcome=outcome))
            for outcome in outcome_names
        },
    )


async def record_in(visit: Visit) -> AuditRecord:
    """The audit that the address names."""
    audit_id = visit.path_part("audit_id")
    return await visit.backend.with_catalogue(lambda audits: audits.get(audit_id))


def _queue_url(visit: Visit) -> str:
    return "/queue" if visit.caller.may("ListCampaigns") else ""


async def _overview(visit: Visit, form: QueryParams, problem: str = "") -> Response:
    snapshot = visit.backend.snapshot
    always_given = (*DEGREE_COLUMNS, NODE_DEGREE_COLUMN)
    return await visit.page(
        "audits.html",
        HTTPStatus.BAD_REQUEST if problem else HTTPStatus.OK,
        **await _table_values(visit),
        form=form,
        problem=problem,
        key=secrets.token_hex(16),
        columns=[column for column in groupable_columns(snapshot) if column not in always_given],
        flagging=await asyncio.to_thread(Flagging, snapshot, AuditOptions()),
        detectors=await _detector_choices(visit),
        has_times="time" in snapshot.table_columns("reviews"),
        periods=PERIOD_NAMES,
        classes=() if snapshot.is_review_network else snapshot.classes,
    )


async def _detector_choices(visit: Visit) -> list[str]:
    live = visit.backend.live
    request = pb.ListDetectorsRequest(min_position=live.published if live else 0)
    listed = await detectors.list_detectors(visit.backend, request, visit.call)
    # Without a live graph, no worker makes the copy that has a shadow's verdicts.
    roles = ("shadow", "scored") if live else ("scored",)
    return [GRAPH, *(entry.name for entry in listed.detectors if entry.role in roles)]


async def _table_values(visit: Visit) -> Values:
    before = visit.query.get("before", "")
    records, older = await visit.backend.with_catalogue(
        lambda audits: audits.page(_AUDITS_PER_PAGE, before)
    )
    return {"audits": records, "before": before, "older": older}


def _options_in(form: QueryParams) -> pb.AuditOptions:
    options = pb.AuditOptions(
        by=form.getlist("by"),
        flagged_only="flagged_only" in form,
        positive=form.get("positive", ""),
        of=form.get("of", ""),
        against=form.get("against", ""),
        every=form.get("every", ""),
    )
    for end, name in (("since", "The first day"), ("until", "The day to stop before")):
        if text := form.get(end, "").strip():
            setattr(options, end, unix_seconds(text, name))
    top = _number("top share", form.get("top", ""))
    threshold = _number("threshold", form.get("threshold", ""))
    if top is not None and threshold is not None:
        raise InputError("A top share and a threshold are two rules. Give one of them, or neither.")
    if top is not None:
        if not 0 < top <= 100:
            raise InputError(f"The top share is {top:g}%. Give above 0 and up to 100.")
        options.top = top / 100
    if threshold is not None:
        options.threshold = threshold
    return options


def _number(name: str, text: str) -> float | None:
    try:
        return float(text) if text.strip() else None
    except ValueError:
        raise InputError(f"The {name} is {quoted(text)}. Give a number, or nothing.") from None
