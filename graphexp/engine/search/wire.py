"""Protobuf's wire format, written by compiled code.

An explanation has some sixty sub-messages. Building them through protobuf's Python interface costs
many times what the search does, so the kernels write the bytes themselves. Each function takes the
place to write at and returns the next one. The caller sees to it that the buffer is large enough.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from graphexp.engine.jit import inline, routine
from graphexp.engine.model.arrays import Bytes, Floats, Ints

_VARINT, _FIXED64, _DELIMITED = 0, 1, 2
_LENGTH_BYTES = 4  # A sub-message's length is filled in afterwards, as a varint padded to this.

Texts = tuple[Ints, Bytes]
"""Strings as the snapshot stores ids: offsets, and UTF-8 with a NUL after each."""


def _store_double(_context: Any, buffer: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        place = builder.gep(data, [arguments[1]])
        builder.store(arguments[2], builder.bitcast(place, arguments[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(buffer, types.int64, types.float64), generate


_store: Any = intrinsic(_store_double)  # Little-endian, as protobuf and the snapshot both are.


@inline
def _varint(out: Bytes, at: int, value: int) -> int:
    while value >= 128:
        out[at] = value & 127 | 128
        value >>= 7
        at += 1
    out[at] = value
    return at + 1


@routine
def put_number(out: Bytes, at: int, field: int, value: int) -> int:
    """An integer that is not negative, or a bool."""
    return _varint(out, _varint(out, at, field << 3 | _VARINT), value) if value else at


@routine
def put_double(out: Bytes, at: int, field: int, value: float) -> int:
    at = _varint(out, at, field << 3 | _FIXED64)
    _store(out, at, value)
    return at + 8


@routine
def put_doubles(out: Bytes, at: int, field: int, values: Floats, divisor: float) -> int:
    at = _varint(out, _varint(out, at, field << 3 | _DELIMITED), 8 * len(values))
    for index in range(len(values)):
        _store(out, at + 8 * index, values[index] / divisor)
    return at + 8 * len(values)


@routine
def put_text(out: Bytes, at: int, field: int, texts: Texts, index: int) -> int:
    offsets, text = texts
    start, length = offsets[index], offsets[index + 1] - offsets[index] - 1
    at = _varint(out, _varint(out, at, field << 3 | _DELIMITED), length)
    for byte in range(length):
        out[at + byte] = text[start + byte]
    return at + length


@routine
def begin(out: Bytes, at: int, field: int) -> int:
    """Start a sub-message; pass the result to `end` along with the place after its fields."""
    return _varint(out, at, field << 3 | _DELIMITED) + _LENGTH_BYTES


@routine
def end(out: Bytes, start: int, at: int) -> int:
    for byte in range(_LENGTH_BYTES):
        more = 128 if byte < _LENGTH_BYTES - 1 else 0
        out[start - _LENGTH_BYTES + byte] = (at - start) >> (7 * byte) & 127 | more
    return at
