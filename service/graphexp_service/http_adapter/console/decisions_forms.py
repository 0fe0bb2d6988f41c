"""The forms and the addresses of the views that decide."""

import time
from datetime import date
from typing import NamedTuple
from urllib.parse import parse_qsl, quote_plus, urlencode

from starlette.datastructures import QueryParams

from graphexp.common.times import unix_seconds
from graphexp.engine.decisions.history import Action
from graphexp.errors import InputError, quoted
from graphexp_service.core.moderation.plans import Ruling, Undo

MOST_FORM_BYTES = 1 << 20  # As much as nginx lets through by default.
VERDICTS = {"spam": True, "genuine": False, "withdraw": None}

_ROOM_FOR_OTHER_FIELDS = 16 << 10


class Asked(NamedTuple):
    """What a moderator wants to see the preview of."""

    wish: Ruling | Undo
    back: str
    """The page that they came from."""


def unpacked(form: QueryParams) -> QueryParams:
    """A field `packed` holds other fields as a query. A browser would alter their line breaks."""
    inner = [pair for each in form.getlist("packed") for pair in parse_qsl(each)]
    return QueryParams([*form.multi_items(), *inner])


def packed_target(kind: str, target_id: str) -> str:
    """Return the value for a field `packed` that names one target."""
    return urlencode({"target": f"{kind}:{target_id}"})


def packed_wish(wish: Ruling | Undo) -> str:
    """Return the value for a field `packed` from which `wish_in` reads the same again."""
    if isinstance(wish, Undo):
        return _action_query(wish.action)
    spam, reason, expires = wish.said
    verdict = next(name for name, value in VERDICTS.items() if value == spam)
    day = "" if expires is None else time.strftime("%Y-%m-%d", time.gmtime(expires))
    fields = urlencode({"verdict": verdict, "reason": reason, "expires": day})
    packed = "&".join([fields, *(packed_target(*target) for target in wish.targets)])
    if len(quote_plus(packed)) > MOST_FORM_BYTES - _ROOM_FOR_OTHER_FIELDS:
        raise InputError("The targets' ids are too long for one form. Go back, and choose fewer.")
    return packed


def wish_in(fields: QueryParams) -> Ruling | Undo:
    if "time" in fields:
        return Undo(action_in(fields))
    said = (fields.get(name, "") for name in ("verdict", "reason", "expires"))
    return ruling_of(targets_in(fields), *said)


def targets_in(fields: QueryParams) -> list[tuple[str, str]]:
    targets = [each.partition(":") for each in fields.getlist("target")]
    if not all(kind and colon for kind, colon, _id in targets):
        raise InputError("A target of the form is not written as KIND:ID. Load its page again.")
    return [(kind, target_id) for kind, _colon, target_id in targets]


def ruling_of(targets: list[tuple[str, str]], verdict: str, reason: str, day: str) -> Ruling:
    """`day` is that on which the decisions expire, or empty."""
    if verdict not in VERDICTS:
        raise InputError(f"The verdict is {quoted(verdict)}; choose {', '.join(VERDICTS)}.")
    expires = _expiry_on(day) if day and verdict != "withdraw" else None
    return Ruling(list(dict.fromkeys(targets)), (VERDICTS[verdict], reason.strip(), expires))


def action_in(fields: QueryParams) -> Action:
    return Action(fields.get("by", ""), seconds_in(fields, "time"))


def seconds_in(fields: QueryParams, name: str) -> float:
    try:
        return unix_seconds(float(fields.get(name, "")))
    except ValueError:
        raise InputError("This names no time of a decision. Check the link.") from None


def action_url(action: Action, **more: object) -> str:
    return f"/decisions/action?{_action_query(action, **more)}"


def undo_url(action: Action, back: str) -> str:
    return f"/decisions/undo?{_action_query(action, back=back)}"


def _action_query(action: Action, **more: object) -> str:
    return urlencode(action._asdict() | {name: value for name, value in more.items() if value})


def _expiry_on(day: str) -> float:
    try:
        expires = unix_seconds(date.fromisoformat(day.strip()))
    except ValueError:
        expires = 0
    if expires <= time.time():
        raise InputError(
            f"The expiry is {quoted(day)}. Go back, and give a day after today and before the "
            "year 2200, as YYYY-MM-DD, or none."
        )
    return expires
