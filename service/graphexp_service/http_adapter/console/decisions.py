"""Deciding: the preview, its confirmation, and what has been decided, with Undo."""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from http import HTTPStatus

from starlette.datastructures import QueryParams
from starlette.responses import Response

from graphexp.common.authors import undoing
from graphexp.common.times import SECONDS_PER_MINUTE
from graphexp.engine.decisions.actions import Named, TargetHistory
from graphexp.engine.decisions.history import Action
from graphexp.errors import NotFoundError
from graphexp.runtime.labelling.answers import Analyst
from graphexp_service.core.auth.rights import DECIDE
from graphexp_service.core.moderation import histories, plans
from graphexp_service.core.moderation.histories import Actions
from graphexp_service.core.moderation.plans import Plan, Spared, Undo
from graphexp_service.http_adapter.console import decisions_forms as forms
from graphexp_service.http_adapter.console.analysts import knowing_analyst
from graphexp_service.http_adapter.console.decisions_forms import Asked
from graphexp_service.http_adapter.console.signing_in import own_address
from graphexp_service.http_adapter.console.visit import Visit, read_form, redirect

# Decisions get the time of their preview, so that sending its form again only repeats them.
_PREVIEW_LASTS_SECONDS = 30 * SECONDS_PER_MINUTE
_CLOCKS_DIFFER_BY_SECONDS = SECONDS_PER_MINUTE
_OVERTAKEN = (
    "Nothing was decided: since your preview, someone has decided on one of these or on its "
    "account, or one has left the graph. This is the preview as things stand now."
)
_TOO_OLD = "Nothing was decided, since your preview was over half an hour old. This is a new one."


async def preview_page(
    visit: Visit, targets: list[tuple[str, str]], verdict: str, reason: str, back: str
) -> Response:
    """Show what deciding on these kinds and ids would change, with a button to do it."""
    asked = Asked(forms.ruling_of(targets, verdict, reason, ""), own_address(back, ""))
    return await knowing_analyst(partial(_preview, asked))(visit)


async def history_of(visit: Visit, kind: str, node_id: str) -> TargetHistory | None:
    """Return what `decisions_panel.html` shows as `history`. None if the kind has no decisions."""
    if kind == "product" or not visit.backend.snapshot.is_review_network:
        return None
    (history,) = await histories.of_targets(visit.backend, [(kind, node_id)], visit.call)
    return history


async def actions_on(visit: Visit, targets: Named) -> Actions:
    """Return the newest actions on any of these kinds and ids, for the macro `action_list`."""
    return await histories.actions(visit.backend, visit.call, touching=targets)


async def _decide(visit: Visit) -> Response:
    asked = _asked_in(await _read(visit))
    return await knowing_analyst(partial(_preview, asked))(visit)


async def _undo(visit: Visit) -> Response:
    asked = Asked(Undo(forms.action_in(visit.query)), _back_in(visit.query))
    return await knowing_analyst(partial(_preview, asked))(visit)


async def _preview(asked: Asked, visit: Visit, analyst: Analyst, notice: str = "") -> Response:
    visit.caller.check(DECIDE)
    action = _action_of(asked, analyst, round(time.time(), 6))
    plan = await plans.plan(visit.backend, asked.wish, action, visit.call)
    return await visit.page(
        "decisions_preview.html",
        HTTPStatus.CONFLICT if notice else HTTPStatus.OK,
        wish=asked.wish,
        is_undo=isinstance(asked.wish, Undo),
        packed=forms.packed_wish(asked.wish),
        back=asked.back,
        action=action,
        plan=plan,
        effects=await plans.preview(visit.backend, plan, visit.call),
        notice=notice,
    )


@knowing_analyst
async def _confirm(visit: Visit, analyst: Analyst) -> Response:
    fields = await _read(visit)
    asked = _asked_in(fields)
    action = _action_of(asked, analyst, forms.seconds_in(fields, "previewed"))
    plan = await plans.plan(visit.backend, asked.wish, action, visit.call)
    is_recent = -_CLOCKS_DIFFER_BY_SECONDS < time.time() - action.time < _PREVIEW_LASTS_SECONDS
    if is_recent and plan.steps and plan.fingerprint == fields.get("seen"):
        taken = await plans.take(visit.backend, plan, visit.call)
        if taken.overtaken < len(plan.steps):
            return redirect(_result_url(action, plan, taken, asked.back))
    with suppress(NotFoundError):  # The form may have been sent before.
        await histories.of_action(visit.backend, action, visit.call)
        return redirect(forms.action_url(action, back=asked.back))
    return await _preview(asked, visit, analyst, _OVERTAKEN if is_recent else _TOO_OLD)


async def _action(visit: Visit) -> Response:
    backend, action = visit.backend, forms.action_in(visit.query)
    through, left = (_count_in(visit.query, name) for name in ("through", "left"))
    summary, targets = await histories.of_action(backend, action, visit.call, through)
    effects = None
    if through and backend.live:
        effects = await histories.effects_of(backend, action, targets, through, visit.call)
    return await visit.page(
        "decisions_action.html",
        summary=summary,
        targets=targets,
        effects=effects,
        left=left,
        back=_back_in(visit.query),
    )


async def _overview(visit: Visit) -> Response:
    actions = await histories.actions(visit.backend, visit.call, page=visit.page_number())
    return await visit.page("decisions.html", actions=actions)


async def _lost_preview(_visit: Visit) -> Response:
    """A browser comes here when it loads a preview's address without its form."""
    return redirect("/decisions")


async def _read(visit: Visit) -> QueryParams:
    return forms.unpacked(await read_form(visit.request, forms.MOST_FORM_BYTES))


def _asked_in(fields: QueryParams) -> Asked:
    return Asked(forms.wish_in(fields), _back_in(fields))


def _back_in(fields: QueryParams) -> str:
    return own_address(fields.get("back", ""), "")


def _count_in(query: QueryParams, name: str) -> int:
    text = query.get(name, "")
    return int(text) if text.isascii() and text.isdecimal() and len(text) < 19 else 0


def _action_of(asked: Asked, analyst: Analyst, seconds: float) -> Action:
    return Action(undoing(str(analyst)) if isinstance(asked.wish, Undo) else str(analyst), seconds)


def _result_url(action: Action, plan: Plan, taken: plans.Taken, back: str) -> str:
    left = taken.overtaken + len(plan.spared.get(Spared.DECIDED_AGAIN, ()))
    return forms.action_url(action, through=taken.position, left=left, back=back)


ROUTES: list[tuple[str, str, Callable[[Visit], Awaitable[Response]], *tuple[str, ...]]] = [
    ("POST", "/decide", _decide, "Explain", DECIDE),
    ("GET", "/decide", _lost_preview, "Explain"),
    ("POST", "/decisions", _confirm, "Explain", DECIDE),
    ("GET", "/decisions", _overview, "Explain"),
    ("GET", "/decisions/action", _action, "Explain"),
    ("GET", "/decisions/undo", _undo, "Explain", DECIDE),
]
