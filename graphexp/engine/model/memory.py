"""Hints to the memory system. On a graph too large for the caches, waiting is most of the time."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from graphexp.engine.jit import inline

AHEAD = 24
"""How many entries in advance a loop asks for the scattered places that it will need."""
CACHED_SLOTS = 1 << 19
"""A smaller graph stays in the processor's caches."""

_MADV_HUGEPAGE = 14  # Linux; elsewhere the call fails, harmlessly.
_HUGE_PAGE = 1 << 21
_madvise = types.ExternalFunction("madvise", types.int32(types.intp, types.intp, types.int32))


def _prefetch(_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        number, pointer = ir.IntType(32), cgutils.voidptr_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(arguments[0], pointer), *map(number, (0, 3, 1))])
        return context.get_dummy_value()

    return types.void(types.intp), generate


_prefetch_address: Any = intrinsic(_prefetch)


@inline
def prefetch(array: NDArray[Any], row: int) -> None:
    """Start loading a row. It never faults, wherever the row points."""
    _prefetch_address(_address(array) + row * array.strides[0])


@inline
def use_huge_pages(array: NDArray[Any]) -> None:
    """For an array not yet written to. numpy does this for its large arrays, and numba does not."""
    start = -(-_address(array) // _HUGE_PAGE) * _HUGE_PAGE
    length = (_address(array) + array.nbytes - start) // _HUGE_PAGE * _HUGE_PAGE
    if length > 0:
        _madvise(start, length, _MADV_HUGEPAGE)


@inline
def _address(array: NDArray[Any]) -> int:
    return types.intp(array.ctypes.data)
