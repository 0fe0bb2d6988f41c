"""Serialised fields that Python appends to an explanation, where protobuf's own way will not do."""

from functools import cache

from graphexp.engine.explain.encoding import fields
from graphexp.engine.explain.encoding.wire import LENGTH_DELIMITED, WIRE_TYPE_BITS
from graphexp.v1 import audit_pb2 as pb


def reason_field(reason: str) -> bytes:
    """To build a message for each reason would take longer than all else that it needs."""
    utf8 = reason.encode()
    return _reason_header(len(utf8)) + utf8


@cache
def _reason_header(length: int) -> bytes:
    return pb.Explanation(reason=" " * length).SerializeToString()[:-length]


def decided_verdict_field(flagged: bool) -> bytes:
    return _verdict_field(flagged, from_detector=False, decided=True)


def own_verdict_field(flagged: bool) -> bytes:
    return _verdict_field(flagged, from_detector=True, decided=False)


@cache
def _verdict_field(flagged: bool, *, from_detector: bool, decided: bool) -> bytes:
    """Overrules the verdict that the kernel wrote. protobuf would leave out a false value."""
    values = {
        fields.VERDICT_FLAGGED: flagged,
        fields.VERDICT_FROM_DETECTOR: from_detector,
        pb.Verdict.DECIDED_FIELD_NUMBER: decided,
    }
    body = b"".join(bytes([field << WIRE_TYPE_BITS, value]) for field, value in values.items())
    return (
        bytes([fields.EXPLANATION_VERDICT << WIRE_TYPE_BITS | LENGTH_DELIMITED, len(body)]) + body
    )
