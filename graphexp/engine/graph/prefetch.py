"""Hints that make memory faster. On a large graph, a kernel mostly waits for memory."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from graphexp.engine.jit import inline

PREFETCH_DISTANCE = 24
"""How many entries in advance a loop starts to load the scattered data that it will need."""
CACHED_SLOTS = 1 << 19
"""A graph with fewer slots stays in the processor's caches, and gains nothing from prefetching."""

# The arguments of `llvm.prefetch` after the address.
_FOR_READING = 0
_KEEP_IN_ALL_CACHES = 3
_DATA_CACHE = 1


def _define_prefetch(_typing_context: Any, address: Any) -> Any:
    """Give numba the signature of the processor's prefetch instruction, and the code for it."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        int32, pointer = ir.IntType(32), cgutils.voidptr_t
        signature = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        hints = [int32(_FOR_READING), int32(_KEEP_IN_ALL_CACHES), int32(_DATA_CACHE)]
        builder.call(function, [builder.inttoptr(arguments[0], pointer), *hints])
        return context.get_dummy_value()

    return types.void(types.intp), generate


_prefetch_address: Any = intrinsic(_define_prefetch)


@inline
def prefetch(array: NDArray[Any], row: int) -> None:
    """Start loading a row into the cache. A row outside the array does no harm."""
    _prefetch_address(_address(array) + row * array.strides[0])


@inline
def _address(array: NDArray[Any]) -> int:
    return types.intp(array.ctypes.data)
