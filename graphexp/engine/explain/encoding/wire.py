"""Protobuf's wire format, written by compiled code.

Each function takes the buffer `out` and the offset to write at, and returns the offset after what
it wrote. `field` is a number from `fields`. The caller sees to it that the buffer is large enough.
"""

from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from graphexp.engine.graph.arrays import Bytes, Floats, Ints
from graphexp.engine.inference.sweeps import total
from graphexp.engine.jit import inline, routine

DOUBLE_BYTES = 8

# A field starts with a tag, which holds its number above one of these wire types.
_VARINT, _FIXED64, LENGTH_DELIMITED = 0, 1, 2
WIRE_TYPE_BITS = 3

# A varint holds seven bits in each byte, lowest first. The eighth says that another byte follows.
_VALUE_BITS = 7
_VALUE_MASK = 0x7F
_MORE_FOLLOWS = 0x80

_LENGTH_BYTES = 4  # A sub-message's length is filled in afterwards, as a varint padded to this.


class Texts(NamedTuple):
    """Strings, laid out as a snapshot stores its ids."""

    offsets: Ints
    """(strings + 1,): where each string starts."""
    utf8: Bytes
    """The strings end to end, with a NUL after each."""


def _define_store_double(_typing_context: Any, out: Any, offset: Any, value: Any) -> Any:
    """Define `_store_double(out, offset, value)`, which stores eight bytes in one instruction.

    They are little-endian, as protobuf and the snapshot both are.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out, offset, value = arguments
        array = context.make_array(signature.args[0])(context, builder, out)
        if context.enable_boundscheck:  # numba does not check a store through a pointer by itself.
            last_offset = builder.add(offset, offset.type(DOUBLE_BYTES - 1))
            cgutils.do_boundscheck(context, builder, offset, array.nitems)
            cgutils.do_boundscheck(context, builder, last_offset, array.nitems)
        address = builder.gep(array.data, [offset])
        builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(out, types.int64, types.float64), generate


_store_double: Any = intrinsic(_define_store_double)


@inline
def _put_varint(out: Bytes, offset: int, value: int) -> int:
    while value > _VALUE_MASK:
        out[offset] = (value & _VALUE_MASK) | _MORE_FOLLOWS
        value >>= _VALUE_BITS
        offset += 1
    out[offset] = value
    return offset + 1


@inline
def _put_tag(out: Bytes, offset: int, field: int, wire_type: int) -> int:
    return _put_varint(out, offset, (field << WIRE_TYPE_BITS) | wire_type)


@inline
def put_int(out: Bytes, offset: int, field: int, value: int) -> int:
    """Write an int32 that is not negative. Zero is the default, and is left out."""
    if value == 0:
        return offset
    offset = _put_tag(out, offset, field, _VARINT)
    return _put_varint(out, offset, value)


@inline
def put_sint(out: Bytes, offset: int, field: int, value: int) -> int:
    """Write an sint32, whose zigzag encoding numbers the values 0, -1, 1, -2 and so on."""
    zigzag = 2 * value if value >= 0 else -2 * value - 1
    return put_int(out, offset, field, zigzag)


@inline
def put_bool(out: Bytes, offset: int, field: int, value: bool) -> int:
    """Write a bool. False is the default, and is left out."""
    return put_int(out, offset, field, 1 if value else 0)


@inline
def put_double(out: Bytes, offset: int, field: int, value: float) -> int:
    """Write one double."""
    offset = _put_tag(out, offset, field, _FIXED64)
    _store_double(out, offset, value)
    return offset + DOUBLE_BYTES


@inline
def put_doubles(out: Bytes, offset: int, field: int, values: Floats, normalise: bool) -> int:
    """Write a repeated double. With `normalise`, each value is divided by the sum of them all."""
    divisor = total(values) if normalise else 1.0
    length = DOUBLE_BYTES * len(values)
    offset = _put_tag(out, offset, field, LENGTH_DELIMITED)
    offset = _put_varint(out, offset, length)
    for index in range(len(values)):
        _store_double(out, offset + DOUBLE_BYTES * index, values[index] / divisor)
    return offset + length


@routine
def put_text(out: Bytes, offset: int, field: int, texts: Texts, index: int) -> int:
    """Write the string that `texts` has at `index`."""
    start = texts.offsets[index]
    length = texts.offsets[index + 1] - start - 1  # Without the NUL.
    offset = _put_tag(out, offset, field, LENGTH_DELIMITED)
    offset = _put_varint(out, offset, length)
    for byte in range(length):
        out[offset + byte] = texts.utf8[start + byte]
    return offset + length


@inline
def begin_message(out: Bytes, offset: int, field: int) -> int:
    """Start a sub-message, and return the offset of its body. `end_message` needs that offset."""
    return _put_tag(out, offset, field, LENGTH_DELIMITED) + _LENGTH_BYTES


@inline
def end_message(out: Bytes, body: int, offset: int) -> int:
    """Fill in the length of the sub-message whose fields run from `body` to `offset`."""
    length = offset - body
    for byte in range(_LENGTH_BYTES):
        bits = (length >> (_VALUE_BITS * byte)) & _VALUE_MASK
        is_last = byte == _LENGTH_BYTES - 1
        out[body - _LENGTH_BYTES + byte] = bits if is_last else bits | _MORE_FOLLOWS
    return offset
