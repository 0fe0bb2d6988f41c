"""`np.zeros` and `np.empty` in kernels, as a few instructions.

numba's own are Python functions that call one another. It compiles four of them for each type of
array, and a kernel makes arrays of many types.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, ir, ir_utils
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typing.npydecl import parse_dtype, parse_shape
from numba.extending import intrinsic


def _define_allocation(shape: Any, dtype: Any, *, zeroed: bool) -> Any:
    """Return the signature and the code of one call, or None if its arguments are wrong."""
    has_dtype = dtype not in (None, types.none)
    element, dimensions = parse_dtype(dtype) if has_dtype else types.float64, parse_shape(shape)
    if element is None or dimensions is None:
        return None
    array_type = types.Array(element, dimensions, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = _lengths(context, builder, signature.args[0], arguments[0])
        return _new_array(context, builder, array_type, lengths, zeroed=zeroed)

    return array_type(shape, dtype if has_dtype else types.none), generate


def _lengths(context: Any, builder: Any, shape_type: Any, shape: Any) -> list[Any]:
    if isinstance(shape_type, types.Integer):
        return [context.cast(builder, shape, shape_type, types.intp)]
    parts = zip(cgutils.unpack_tuple(builder, shape), shape_type, strict=True)
    return [context.cast(builder, length, given_type, types.intp) for length, given_type in parts]


def _new_array(
    context: Any, builder: Any, array_type: Any, lengths: list[Any], *, zeroed: bool
) -> Any:
    element_bytes = context.get_abi_sizeof(context.get_data_type(array_type.dtype))
    item_size = size = context.get_constant(types.intp, element_bytes)
    strides: list[Any] = []
    is_impossible = cgutils.false_bit
    for length in reversed(lengths):
        strides.insert(0, size)
        product = builder.smul_with_overflow(size, length)
        size, overflowed = cgutils.unpack_tuple(builder, product, 2)
        is_wrong = builder.or_(overflowed, cgutils.is_neg_int(builder, length))
        is_impossible = builder.or_(is_impossible, is_wrong)
    with cgutils.if_unlikely(builder, is_impossible):
        message = "an array's length is negative or too great"
        context.call_conv.return_user_exc(builder, ValueError, (message,))

    alignment = context.get_preferred_array_alignment(array_type.dtype)
    memory = context.nrt.meminfo_alloc_aligned(builder, size, alignment)
    data = context.nrt.meminfo_data(builder, memory)
    if zeroed:
        cgutils.memset(builder, data, size, 0)
    array = context.make_array(array_type)(context, builder)
    context.populate_array(
        array,
        data=builder.bitcast(data, array.data.type),
        shape=lengths,
        strides=strides,
        itemsize=item_size,
        meminfo=memory,
    )
    return array._getvalue()


def _define_zeros(_typing_context: Any, shape: Any, dtype: Any = None) -> Any:
    return _define_allocation(shape, dtype, zeroed=True)


def _define_empty(_typing_context: Any, shape: Any, dtype: Any = None) -> Any:
    return _define_allocation(shape, dtype, zeroed=False)


_REPLACEMENTS: dict[str, Callable[..., Any]] = {
    "zeros": intrinsic(_define_zeros),
    "empty": intrinsic(_define_empty),
}


class DirectAllocation(FunctionPass):  # type: ignore[misc]
    """The step of the compiler that puts these in place of numpy's."""

    _name = "graphexp_direct_allocation"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        function, has_changed = state.func_ir, False
        for block in function.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if _names_an_allocation(function, statement.value):
                    name = statement.value.attr
                    statement.value = ir.Global(name, _REPLACEMENTS[name], statement.loc)
                    has_changed = True
        if has_changed:
            function._definitions = ir_utils.build_definitions(function.blocks)
        return has_changed


def _names_an_allocation(function: Any, value: Any) -> bool:
    if not (isinstance(value, ir.Expr) and value.op == "getattr" and value.attr in _REPLACEMENTS):
        return False
    owner = ir_utils.guard(ir_utils.get_definition, function, value.value)
    return isinstance(owner, ir.Global) and owner.value is np


register_pass(mutates_CFG=False, analysis_only=False)(DirectAllocation)
