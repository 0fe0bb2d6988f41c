"""Wraps serialised explanations in responses. Parsing them would cost more than the search did."""

from functools import lru_cache

from graphexp.v1 import audit_pb2 as pb

_LENGTH_DELIMITED = 2  # Protobuf's wire type for strings and sub-messages.

_RESPONSE_EXPLANATION = pb.ExplainResponse.EXPLANATION_FIELD_NUMBER
_STREAM_RESPONSE_RESULTS = pb.ExplainStreamResponse.RESULTS_FIELD_NUMBER
_RESULT_CORRELATION_ID = pb.ExplainResult.CORRELATION_ID_FIELD_NUMBER
_RESULT_EXPLANATION = pb.ExplainResult.EXPLANATION_FIELD_NUMBER


def explain_response(explanation: bytes) -> bytes:
    """A serialised `ExplainResponse`."""
    return _field_header(_RESPONSE_EXPLANATION, len(explanation)) + explanation


def stream_response(correlation_id: str, explanation: bytes) -> bytes:
    """A serialised `ExplainStreamResponse` with one result. Joining several makes one with all."""
    id_bytes = correlation_id.encode()
    result_start = (
        _field_header(_RESULT_CORRELATION_ID, len(id_bytes))
        + id_bytes
        + _field_header(_RESULT_EXPLANATION, len(explanation))
    )
    result_length = len(result_start) + len(explanation)
    return _field_header(_STREAM_RESPONSE_RESULTS, result_length) + result_start + explanation


@lru_cache(maxsize=8192)
def _field_header(field_number: int, length: int) -> bytes:
    """What comes before a string or a sub-message of this length."""
    return _varint(field_number << 3 | _LENGTH_DELIMITED) + _varint(length)


def _varint(value: int) -> bytes:
    """Seven bits a byte, lowest first. The eighth bit says that more follow."""
    encoded = bytearray()
    while value >= 0x80:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    encoded.append(value)
    return bytes(encoded)
