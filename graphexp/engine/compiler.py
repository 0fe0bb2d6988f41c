"""numba's compiler, arranged to do each piece of work once.

numba treats every function as a program of its own: it links in the callees, optimises the whole
and makes machine code. A kernel is a tower of small functions, so most of that is done again at
each storey and thrown away. Here a *part*, which is a function that only kernels call, stays LLVM
code. A kernel links all its parts, and is optimised and made machine code once.

numba also takes a named tuple apart for each call, and a graph has a hundred pieces. Here our own
tuples are passed whole, and LLVM drops the pieces that a function does not read.

This builds on numba's internals, so any release but the tested ones gets numba's own compiler.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import cgutils, codegen, compiler, ir, lowering, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel import default_manager, models
from numba.core.types.containers import NamedTuple

from graphexp.engine.allocation import DirectAllocation

_TESTED_RELEASES = ((0, 68),)


class _WholeTupleModel(models.TupleModel):  # type: ignore[misc]
    """A tuple that is one argument of a function, and not one for each number in it."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def _model_of_named_tuple(manager: Any, tuple_type: Any) -> Any:
    is_ours = tuple_type.instance_class.__module__.startswith("graphexp.")
    return (_WholeTupleModel if is_ours else models.TupleModel)(manager, tuple_type)


class _IndexingLower(lowering.Lower):  # type: ignore[misc]
    """Reads or writes one number of an array without first copying the array's header.

    LLVM would remove the copy again, but making it and removing it both take time.
    """

    def lower_getitem(
        self, result_type: Any, expression: Any, array: Any, index: Any, signature: Any
    ) -> Any:
        if not self._picks_one_number(array, index):
            return super().lower_getitem(result_type, expression, array, index, signature)
        array_type = self.typeof(array.name)
        number = self.context.unpack_value(
            self.builder, array_type.dtype, self._address(array, index)
        )
        return self.context.cast(self.builder, number, array_type.dtype, result_type)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if not self._picks_one_number(array, index):
            return super().lower_setitem(array, index, value, signature)
        element_type, value_type = self.typeof(array.name).dtype, signature.args[2]
        number = self.context.cast(
            self.builder, self._cast_var(value, value_type), value_type, element_type
        )
        self.context.pack_value(self.builder, element_type, number, self._address(array, index))
        return None

    def _picks_one_number(self, array: Any, index: Any) -> bool:
        array_type, index_types = self.typeof(array.name), _parts_of(self.typeof(index.name))
        return (
            not self.context.enable_boundscheck
            and isinstance(array_type, numba.types.Array)
            and array_type.aligned
            and isinstance(array_type.dtype, numba.types.Number | numba.types.Boolean)
            and len(index_types) == array_type.ndim
            and all(isinstance(part, numba.types.Integer) for part in index_types)
        )

    def _address(self, array: Any, index: Any) -> Any:
        context, builder = self.context, self.builder
        array_type, header = self.typeof(array.name), self.loadvar(array.name)
        model = context.data_model_manager[array_type]
        shape = cgutils.unpack_tuple(builder, model.get(builder, header, "shape"))
        strides = None
        if array_type.layout == "A":
            strides = cgutils.unpack_tuple(builder, model.get(builder, header, "strides"))

        index_type, given = self.typeof(index.name), [self.loadvar(index.name)]
        if isinstance(index_type, numba.types.BaseTuple):
            given = cgutils.unpack_tuple(builder, given[0])
        positions = []
        for value, value_type, length in zip(given, _parts_of(index_type), shape, strict=True):
            position = context.cast(builder, value, value_type, numba.types.intp)
            if value_type.signed:  # A negative one counts from the end.
                is_negative = cgutils.is_neg_int(builder, position)
                position = builder.select(is_negative, builder.add(position, length), position)
            positions.append(position)
        data = model.get(builder, header, "data")
        return cgutils.get_item_pointer2(
            context, builder, data, shape, strides, array_type.layout, positions
        )


def _parts_of(index_type: Any) -> list[Any]:
    return list(index_type) if isinstance(index_type, numba.types.BaseTuple) else [index_type]


class _BorrowingLower(_IndexingLower):
    """Reads an argument where it is, unless the function assigns to it.

    The caller keeps it alive, so it needs neither a copy on the stack nor a reference of its own.
    """

    def init(self) -> None:
        super().init()
        assignments = [
            statement for block in self.blocks.values() for statement in block.find_insts(ir.Assign)
        ]
        counts = Counter(statement.target.name for statement in assignments)
        self._borrowed_positions = {
            statement.target.name: statement.value.index
            for statement in assignments
            if counts[statement.target.name] == 1 and self._is_plain_argument(statement)
        }

    def _is_plain_argument(self, assignment: Any) -> bool:
        """Whether it names an argument that needs no conversion."""
        if not isinstance(assignment.value, ir.Arg):
            return False
        given_type = self.fndesc.argtypes[assignment.value.index]
        return bool(given_type == self.typeof(assignment.target.name))

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.Assign) and statement.target.name in self._borrowed_positions:
            return
        if isinstance(statement, ir.Del) and statement.value in self._borrowed_positions:
            return
        super().lower_inst(statement)

    def loadvar(self, name: str) -> Any:
        if name in self._borrowed_positions:
            return self.fnargs[self._borrowed_positions[name]]
        return super().loadvar(name)


class _BorrowingLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "graphexp_lowering"
    lowering_class = _BorrowingLower


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Only tidy up. The real optimisation comes when the kernel is whole."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes = llvm.create_new_function_pass_manager()
                passes.add_sroa_pass()
                passes.add_simplify_cfg_pass()
                passes.run(function, self._codegen._pass_builder())


class _NoMachineCode:
    """Stands in for the code generator, which numba tells where a function's constants are."""

    def set_env(self, name: str, environment: object) -> None:
        pass


class _PartLibrary(_Library):
    codegen = _NoMachineCode()

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _KernelLibrary(_Library):
    _linking_libraries: list[Any]

    def finalize(self) -> None:
        self._own_names = {function.name for function in _defined_in(self._final_module)}
        self._linking_libraries = _callers_first(self._linking_libraries)
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in _defined_in(self._final_module):
            if function.name not in self._own_names:
                function.linkage = "internal"  # LLVM may then change its arguments, or drop it.
        builder = self._pass_builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)

    def _pass_builder(self) -> Any:
        return self._codegen._pass_builder()


class _CompactKernelLibrary(_KernelLibrary):
    def _pass_builder(self) -> Any:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_interleaving = False
        tuning.loop_vectorization = tuning.slp_vectorization = False
        return llvm.create_pass_builder(self._codegen._tm, tuning)


def _defined_in(module: Any) -> Iterator[Any]:
    return (function for function in module.functions if not function.is_declaration)


def _callers_first(libraries: list[Any]) -> list[Any]:
    """Return these libraries and all that their parts call, each before those that it calls.

    LLVM's linker takes from a library only what the code so far has asked for.
    """
    callees_first: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library in callees_first:
            return
        if isinstance(library, _PartLibrary):
            for callee in library._linking_libraries:
                visit(callee)
        callees_first[library] = None

    for library in libraries:
        visit(library)
    return list(reversed(callees_first))


class _Flags(compiler.Flags):  # type: ignore[misc]
    """numba compares the flags at each operator that it types. These list their values faster."""

    def values(self) -> dict[str, Any]:
        return {**_DEFAULT_FLAGS, **self._values}


_DEFAULT_FLAGS = compiler.Flags().values()


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    library_class: type[_Library]

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags = _Flags(self.state.flags)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [
            (_BorrowingLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.add_pass_after(DirectAllocation, untyped_passes.InlineClosureLikes)
        pipeline.finalize()
        return [pipeline]


class _PartCompiler(_Compiler):
    library_class = _PartLibrary


class _KernelCompiler(_Compiler):
    library_class = _KernelLibrary


class _CompactKernelCompiler(_Compiler):
    library_class = _CompactKernelLibrary


PART_COMPILER = KERNEL_COMPILER = COMPACT_KERNEL_COMPILER = compiler.Compiler
if numba.version_info.short in _TESTED_RELEASES:
    register_pass(mutates_CFG=True, analysis_only=False)(_BorrowingLowering)
    default_manager.register(NamedTuple, _model_of_named_tuple)
    PART_COMPILER, KERNEL_COMPILER = _PartCompiler, _KernelCompiler
    COMPACT_KERNEL_COMPILER = _CompactKernelCompiler
