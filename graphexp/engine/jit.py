"""How every kernel is compiled and cached.

No kernel uses `fastmath`: reordered sums would let two machines break a tie differently.

Kernels check no array bounds. With `NUMBA_BOUNDSCHECK=1` in the environment they do, and raise
IndexError. The checked kernels have a cache of their own.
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
from numba import types
from numba.core import event
from numba.extending import typeof_impl

from graphexp.engine.compiler import COMPACT_KERNEL_COMPILER, KERNEL_COMPILER, PART_COMPILER
from graphexp.engine.kernel_cache import DigestLocator, cache_folder, digest_of, digest_of_fields

F = TypeVar("F", bound=Callable[..., Any])

_BLAS_MODULE = "scipy.linalg.cython_blas"

_COMMON_OPTIONS = {"nogil": True, "error_model": "numpy"}
_KERNEL_OPTIONS = {**_COMMON_OPTIONS, "_nrt": True, "no_cfunc_wrapper": True}
# Counting references to every array of every tuple would cost more than a search step does, so
# only functions that allocate get numba's runtime, `_nrt`. A function that only kernels call needs
# no Python wrapper either.
_INNER_OPTIONS = {
    **_COMMON_OPTIONS,
    "pipeline_class": PART_COMPILER,
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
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


@contextmanager
def watching_compiles(on_compile: Callable[[str], None]) -> Iterator[None]:
    """Within the block, tell `on_compile` the name of each kernel that is about to be compiled."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, compiling: Any) -> None:
            dispatcher = compiling.data["dispatcher"]
            if any(each.dispatcher is dispatcher for each in _kernels):
                on_compile(dispatcher.__name__)

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def is_cached(*kernels: Any) -> bool:
    """Whether the cache has these kernels, or without arguments, all that have been imported."""
    folder = cache_folder()
    if folder is None or numba.config.DISABLE_JIT:
        return bool(numba.config.DISABLE_JIT)
    names = " ".join(path.name for path in folder.iterdir())
    return all(each.digest in names for each in kernels or _kernels)


def kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk."""
    return _new_kernel(function, {**_KERNEL_OPTIONS, "pipeline_class": KERNEL_COMPILER})


def compact_kernel(function: F) -> F:
    """Compile a `kernel` whose loops are too short to gain from being unrolled or vectorised.

    LLVM takes half as long over such a kernel.
    """
    return _new_kernel(function, {**_KERNEL_OPTIONS, "pipeline_class": COMPACT_KERNEL_COMPILER})


def _new_kernel(function: F, options: dict[str, object]) -> F:
    return function if numba.config.DISABLE_JIT else cast(F, Kernel(function, options))


class Kernel:
    """A compiled function that Python calls.

    Its place in the cache is chosen at the first call, when all that it names has been defined.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, object]) -> None:
        update_wrapper(self, function)
        self.dispatcher: Any = None
        self.as_part = allocating(function)
        self._function, self._options = function, options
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
        dispatcher = numba.njit(**self._options)(self._function)
        if cache_folder() is None:
            return dispatcher
        vars(self._function)["digest"] = f"{self.digest}-{digest_of_fields(arguments)}"
        configured = numba.config.CACHE_LOCATOR_CLASSES
        numba.config.CACHE_LOCATOR_CLASSES = f"{DigestLocator.__module__}.{DigestLocator.__name__}"
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_LOCATOR_CLASSES = configured
        return dispatcher


@typeof_impl.register(Kernel)  # type: ignore[untyped-decorator]
def _type_of_kernel(called: Kernel, _context: object) -> Any:
    """Let one kernel call another, for which it needs neither the wrapper nor the machine code."""
    return numba.typeof(called.as_part)


def routine(function: F) -> F:
    """Compile a function that only kernels call and that allocates nothing."""
    return _compile_once(function, _INNER_OPTIONS)


def inline(function: F) -> F:
    """Compile a `routine` that is merged into its callers: for hot paths and wide arguments."""
    return _compile_once(function, {**_INNER_OPTIONS, "forceinline": True})


def allocating(function: F) -> F:
    """Compile a function that only kernels call and that makes arrays."""
    return _compile_once(function, {**_INNER_OPTIONS, "_nrt": True})


def _compile_once(function: F, options: dict[str, object]) -> F:
    """Keep numba from compiling a copy for each constant argument and each integer width."""
    dispatcher = numba.njit(**options)(function)
    if numba.config.DISABLE_JIT:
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
