"""Serialised fields that Python appends to an explanation, where protobuf's own way will not do."""

from functools import cache

from graphexp.v1 import audit_pb2 as pb


def reason_field(reason: str) -> bytes:
    """To build a message for each reason would take longer than all else that it needs."""
    utf8 = reason.encode()
    return _reason_header(len(utf8)) + utf8


@cache
def _reason_header(length: int) -> bytes:
    return pb.Explanation(reason=" " * length).SerializeToString()[:-length]
