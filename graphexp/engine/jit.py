"""How every kernel is compiled.

No kernel uses `fastmath`: reordered sums would let two machines break a tie differently.

Kernels check no array bounds. With `NUMBA_BOUNDSCHECK=1` in the environment they do, and raise
IndexError. The checked kernels are cached apart from the others.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, update_wrapper
from importlib import import_module
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import config, types
from numba.core import event
from numba.extending import models, register_model, typeof_impl

from graphexp.engine.kernel_cache import DigestLocator, cache_folder, digest_of, digest_of_fields

F = TypeVar("F", bound=Callable[..., Any])

_BLAS_MODULE = "scipy.linalg.cython_blas"

_COMMON_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_KERNEL_OPTIONS = {**_COMMON_OPTIONS, "_nrt": True}
# Counting references to every array of every tuple would cost more than a search step does, so
# only functions that allocate get numba's runtime, `_nrt`. A function that only kernels call needs
# no Python wrapper either.
_INNER_OPTIONS = {
    **_COMMON_OPTIONS,
    "_nrt": False,
    "no_cpython_wrapper": True,
    # If this is left unset, numba takes it from whichever caller is compiled first. A kernel's
    # speed would then depend on the order in which the kernels were first used.
    "forceinline": False,
}

_kernels: list["Kernel"] = []
_first_call = threading.Lock()

as_int64 = cast(Callable[[Any], int], np.int64)
"""Widens an entry of a narrow or unsigned array to the type of all other integers in a kernel.

`int()` would not do, since numba lets it keep the width and the sign of its argument.
"""


def kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk."""
    return function if config.DISABLE_JIT else cast(F, Kernel(function))


def routine(function: F) -> F:
    """Compile a function that only kernels call and that allocates nothing."""
    return _compile_once(function, _INNER_OPTIONS)


def inline(function: F) -> F:
    """Compile a `routine` that is merged into its callers: for hot paths and wide arguments."""
    return _compile_once(function, {**_INNER_OPTIONS, "forceinline": True})


def allocating(function: F) -> F:
    """Compile a function that only kernels call and that makes arrays."""
    return _compile_once(function, {**_INNER_OPTIONS, "_nrt": True})


def pasted(function: F) -> F:
    """Paste a function's body into its caller. It suits one that calls large functions.

    numba optimises each function together with all that it calls, so every level of calls repeats
    that work. A pasted function is no level of its own. Its integer arguments keep their widths,
    and within a kernel or an `allocating` function, each call of it counts references to arrays.
    """
    return cast(F, numba.njit(inline="always")(function))


class Kernel:
    """A compiled function that Python calls.

    Its place in the cache is chosen at the first call, when all that it names has been defined.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.dispatcher: Any = None
        self.as_part = allocating(function)
        self._function = function
        _kernels.append(self)

    @cached_property
    def digest(self) -> str:
        return digest_of(self)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if self.dispatcher is None:
            with _first_call:
                if self.dispatcher is None:
                    self.dispatcher = self._new_dispatcher((*arguments, *keywords.values()))
        return self.dispatcher(*arguments, **keywords)

    def _new_dispatcher(self, arguments: tuple[object, ...]) -> Any:
        dispatcher = numba.njit(**_KERNEL_OPTIONS)(self._function)
        if cache_folder() is None:
            return dispatcher
        vars(self._function)["digest"] = f"{self.digest}-{digest_of_fields(arguments)}"
        configured = config.CACHE_LOCATOR_CLASSES
        config.CACHE_LOCATOR_CLASSES = f"{DigestLocator.__module__}.{DigestLocator.__name__}"
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_LOCATOR_CLASSES = configured
        return dispatcher


@typeof_impl.register(Kernel)  # type: ignore[untyped-decorator]
def _type_of_kernel(called: Kernel, _context: object) -> Any:
    """Let one kernel call another, for which it needs no Python wrapper."""
    return numba.typeof(called.as_part)


class _WholeTupleModel(models.TupleModel):  # type: ignore[misc]
    """A tuple that is one argument of a function, and not one for each number in it."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


@register_model(types.NamedTuple)  # type: ignore[untyped-decorator]
def _model_of_named_tuple(manager: Any, tuple_type: Any) -> Any:
    """Pass our own tuples whole. A graph has a hundred pieces, which are slow to compile."""
    is_ours = tuple_type.instance_class.__module__.startswith("graphexp.")
    return (_WholeTupleModel if is_ours else models.TupleModel)(manager, tuple_type)


def _compile_once(function: F, options: dict[str, object]) -> F:
    """Keep numba from compiling a copy for each constant argument and each integer width."""
    dispatcher = numba.njit(**options)(function)
    if config.DISABLE_JIT:
        return function
    get_call_template = dispatcher.get_call_template

    def get_widened_call_template(argument_types: Any, keyword_types: Any) -> Any:
        keywords = {name: _widened(given) for name, given in dict(keyword_types).items()}
        return get_call_template(tuple(map(_widened, argument_types)), keywords)

    dispatcher.get_call_template = get_widened_call_template
    return cast(F, dispatcher)


def _widened(numba_type: Any) -> Any:
    """Return the type with constants made general, and with every integer 64 bits wide.

    numba cannot convert a named tuple, so whoever builds one passes its integers `as_int64`.
    """
    if isinstance(numba_type, types.Integer):
        return types.int64
    if isinstance(numba_type, types.Tuple | types.UniTuple):
        return types.BaseTuple.from_types([_widened(part) for part in numba_type])
    return types.unliteral(numba_type)


def is_cached(*kernels: Any) -> bool:
    """Whether the cache has these kernels, or without arguments, all that have been imported."""
    if config.DISABLE_JIT:
        return True
    folder = cache_folder()
    names = " ".join(path.name for path in folder.glob("*.nbc")) if folder else ""
    return all(each.digest in names for each in kernels or _kernels)


@contextmanager
def watching_compiles(on_compile: Callable[[], None]) -> Iterator[None]:
    """Within the block, call `on_compile` whenever numba starts to compile a kernel."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, compiling: Any) -> None:
            if any(each.dispatcher is compiling.data["dispatcher"] for each in _kernels):
                on_compile()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def start_without_scipy() -> None:
    """Keep numba from importing SciPy, which the `tune` extra brings and no kernel needs.

    numba looks for it once, and that takes a tenth of a program's start. Only our own programs
    call this, since it also makes numba's `np.correlate` slower for the rest of the process.
    """
    if _BLAS_MODULE in sys.modules:
        return
    sys.modules[_BLAS_MODULE] = None  # type: ignore[assignment]
    try:
        import_module("numba.np.arraymath")
    finally:
        del sys.modules[_BLAS_MODULE]
