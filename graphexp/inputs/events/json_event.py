"""Reads an event from a JSON object. Whatever could be misread is refused."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import MISSING, dataclass, fields
from typing import Any, NamedTuple, NoReturn

from graphexp.common.detectors import OWN
from graphexp.common.events import Decision, Event, Label, NewReview, Reinstatement, Removal, Score
from graphexp.common.options import MAX_COLUMNS, MAX_ID_BYTES
from graphexp.errors import InputError, quoted

_EVENT_TYPES: dict[str, type[Event]] = {
    "review": NewReview,
    "removal": Removal,
    "label": Label,
    "decision": Decision,
    "reinstatement": Reinstatement,
    "score": Score,
}
_OWN_FIELDS = {"detector_score": "score", "flagged": "flagged"}
"""A review may have these too. They become those fields of a `Score` by the detector "own"."""
_SCHEMA_REGISTRY_MARK = b"\0"
# March 1973. A smaller number is more likely a date such as 20240531, or a count of days.
_LEAST_LIKELY_UNIX_SECONDS = 1e8


@dataclass(frozen=True, slots=True)
class _Number:
    """A JSON number as it was written, so that a long id loses no digit."""

    text: str
    is_integer: bool


class Parsed(NamedTuple):
    event: Event
    own_score: Score | None = None
    """That of a review which has one of the `_OWN_FIELDS`."""


def parse_event(message: bytes | None) -> Parsed:
    """Read the value of a message. None stands for a message without one, a tombstone.

    Raises:
        InputError: The message is not exactly one event. The text says why.
    """
    given = _parse_object(message)
    type_name = given.pop("type", None)
    if not isinstance(type_name, str) or type_name not in _EVENT_TYPES:
        raise InputError(
            f"type is {_describe(type_name)}; give review, removal, label, decision, "
            "reinstatement or score."
        )
    event_type = _EVENT_TYPES[type_name]
    known = {field.name: field for field in fields(event_type)}
    own_fields = _OWN_FIELDS if event_type is NewReview else {}
    for name in given:
        if name not in known and name not in own_fields:
            raise InputError(
                f"A {type_name} has no field {quoted(name)}. Correct it or leave it out; the "
                f"fields are type, {', '.join([*known, *own_fields])}."
            )
    values: dict[str, Any] = {}
    if event_type is Decision:
        if "spam" not in given:
            raise InputError("The decision has no spam; give true, false, or null to withdraw one.")
        values["spam"] = None
    for name, field in known.items():
        if given.get(name) is not None:
            values[name] = _read_field(name, given[name])
        elif field.default is MISSING:
            raise InputError(f"The {type_name} has no {name}; give one.")
    said = {
        field: _read_field(name, given[name])
        for name, field in own_fields.items()
        if given.get(name) is not None
    }
    if "score" in said and len(columns := values.get("columns", {})) < MAX_COLUMNS:
        values["columns"] = {"detector_score": said["score"], **columns}  # A prior may need it.
    own_score = Score(review_id=values["review_id"], detector=OWN, **said) if said else None
    return Parsed(event_type(**values), own_score)


def _read_field(name: str, value: object) -> Any:
    return _READER_BY_FIELD.get(name, _read_number)(name, value)


def _parse_object(message: bytes | None) -> dict[str, Any]:
    if message is None:
        raise InputError(
            "The message has no value: it is a tombstone. To remove a review, send "
            '{"type": "removal", "review_id": ...}.'
        )
    if message.startswith(_SCHEMA_REGISTRY_MARK):
        raise InputError(
            "The message starts with a zero byte, as those of a schema registry do. Send plain "
            "JSON in UTF-8."
        )
    try:
        parsed = _DECODER.decode(message.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise InputError(
            f"The message is not UTF-8, from byte {error.start + 1} on. Send JSON in UTF-8."
        ) from None
    except (json.JSONDecodeError, RecursionError) as error:
        cause = error if isinstance(error, json.JSONDecodeError) else "it is nested too deeply"
        raise InputError(
            f"The message is not valid JSON ({cause}). Send one JSON object in each message."
        ) from None
    if not isinstance(parsed, dict):
        raise InputError(f"The message is {_describe(parsed)}. Send one JSON object in each.")
    return parsed


def _object_with_distinct_keys(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    parsed = {}
    for name, value in pairs:
        if name in parsed:
            raise InputError(f"The field {quoted(name)} is given twice; give it once.")
        parsed[name] = value
    return parsed


def _refuse_constant(name: str) -> NoReturn:
    raise InputError(f"The message holds {name}, which JSON does not allow. Give a number or null.")


def _read_id(name: str, value: object) -> str:
    if isinstance(value, _Number) and value.is_integer:
        value = value.text
    if not isinstance(value, str):
        raise InputError(f"{name} is {_describe(value)}; give text or an integer.")
    if len(value.encode(errors="replace")) > MAX_ID_BYTES:
        raise InputError(f"{name} is over {MAX_ID_BYTES} bytes; give a shorter id.")
    return value


def _read_private_id(name: str, value: object) -> str:
    """The error does not show the value, which may be a link's: it goes into the reader's log."""
    if not (isinstance(value, str) or (isinstance(value, _Number) and value.is_integer)):
        raise InputError(f"{name} is neither text nor an integer; give one of those.")
    return _read_id(name, value)


def _read_links(name: str, value: object) -> dict[str, str]:
    if not isinstance(value, dict):
        raise InputError(f'{name} is not an object; give one such as {{"device": "d1"}}.')
    given = {kind: cell for kind, cell in value.items() if cell is not None}
    return {
        kind: _read_private_id(f"The link {quoted(kind)}", cell) for kind, cell in given.items()
    }


def _read_text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} is {_describe(value)}; give text.")
    return value


def _read_number(name: str, value: object) -> float:
    if not isinstance(value, _Number) or not math.isfinite(float(value.text)):
        raise InputError(f"{name} is {_describe(value)}; give a finite number, without quotes.")
    return float(value.text)


def _read_time(name: str, value: object) -> str | float:
    if isinstance(value, str):
        return value
    if not isinstance(value, _Number) or float(value.text) < _LEAST_LIKELY_UNIX_SECONDS:
        raise InputError(
            f"{name} is {_describe(value)}; give Unix seconds, or ISO 8601 text such as "
            "2024-05-31T18:30:00Z."
        )
    return _read_number(name, value)


def _read_columns(name: str, value: object) -> dict[str, float]:
    if not isinstance(value, dict):
        raise InputError(f"{name} is {_describe(value)}; give an object of names and numbers.")
    given = {column: cell for column, cell in value.items() if cell is not None}
    return {column: _read_number(quoted(column), cell) for column, cell in given.items()}


def _read_boolean(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} is {_describe(value)}; give true or false, without quotes.")
    return value


def _describe(value: object) -> str:
    if isinstance(value, str):
        return f"the text {quoted(value)}"
    if isinstance(value, _Number):
        return f"the number {quoted(value.text)}"
    if isinstance(value, bool):
        return json.dumps(value)
    if value is None:
        return "missing or null"
    return "an array" if isinstance(value, list) else "an object"


_DECODER = json.JSONDecoder(
    object_pairs_hook=_object_with_distinct_keys,
    parse_int=lambda text: _Number(text, is_integer=True),
    parse_float=lambda text: _Number(text, is_integer=False),
    parse_constant=_refuse_constant,
)
_READER_BY_FIELD: dict[str, Callable[[str, object], Any]] = {
    "review_id": _read_id,
    "reviewer_id": _read_id,
    "product_id": _read_id,
    "time": _read_time,
    "spam": _read_boolean,
    "sampled": _read_boolean,
    "withdrawn": _read_boolean,
    "source": _read_id,
    "columns": _read_columns,
    "links": _read_links,
    "target_id": _read_private_id,
    "kind": _read_text,
    "reason": _read_text,
    "by": _read_id,
    "expires": _read_time,
    "detector": _read_id,
    "flagged": _read_boolean,
}
"""Every other field is a number."""
