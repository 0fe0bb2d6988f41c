"""How every kernel is compiled and cached.

No kernel uses `fastmath`: reordered sums would let two machines break a tie differently.

Kernels check no array bounds. With `NUMBA_BOUNDSCHECK=1` in the environment they do, and raise
IndexError. The checked kernels have a cache of their own.
"""

import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import event

from graphexp.common.user_cache import user_cache_folder
from graphexp.engine.compiler import COMPACT_KERNEL_COMPILER, KERNEL_COMPILER, PART_COMPILER

F = TypeVar("F", bound=Callable[..., Any])

_ENGINE_FOLDER = Path(__file__).parent
_LIBRARY_FOLDER = _ENGINE_FOLDER.parent
_ENGINE_LAYERS = (
    "graph",
    "features",
    "detector",
    "inference",
    "snapshot",
    "search",
    "explain",
    "live",
    "explainers",
    "audit",
)
"""Lowest first. A kernel may import from its own layer and from those before it."""
_SOURCES_BELOW_THE_LAYERS = (
    "errors.py",
    "v1/**/*.py",
    "storage/*.py",
    "common/**/*.py",
    "engine/allocation.py",
    "engine/compiler.py",
    "engine/jit.py",
)
"""The other files of the library that any kernel may import."""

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

_kernels: set[object] = set()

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
    """Within the block, tell `on_compile` the name of each kernel that is about to be compiled.

    It runs in the thread that needs the kernel. If it raises, that kernel is not compiled.
    """

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, compiling: Any) -> None:
            dispatcher = compiling.data["dispatcher"]
            if dispatcher in _kernels:
                on_compile(dispatcher.__name__)

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


class _NotCachedError(Exception):
    pass


def run_if_cached(run_kernels: Callable[[], object]) -> bool:
    """Call the function, but stop it and return False where it would have to compile a kernel."""
    this_thread = threading.current_thread()

    def refuse(_name: str) -> None:
        if threading.current_thread() is this_thread:
            raise _NotCachedError

    try:
        with watching_compiles(refuse):
            run_kernels()
    except _NotCachedError:
        return False
    return True


def kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk."""
    return _new_kernel(function, {**_KERNEL_OPTIONS, "pipeline_class": KERNEL_COMPILER})


def compact_kernel(function: F) -> F:
    """Compile a `kernel` whose loops are too short to gain from being unrolled or vectorised.

    LLVM takes half as long over such a kernel.
    """
    return _new_kernel(function, {**_KERNEL_OPTIONS, "pipeline_class": COMPACT_KERNEL_COMPILER})


def _new_kernel(function: F, options: dict[str, object]) -> F:
    dispatcher = _cached_dispatcher(function, options)
    _kernels.add(dispatcher)
    if not numba.config.DISABLE_JIT:
        # Another kernel that calls this one has no use for its wrapper or its machine code.
        as_part: Any = allocating(function)
        dispatcher.get_call_template = as_part.get_call_template
        dispatcher.get_overload = as_part.get_overload
    return cast(F, dispatcher)


def _cached_dispatcher(function: Callable[..., Any], options: dict[str, object]) -> Any:
    folder = cache_folder(_layer_of(function.__module__))
    if folder is None:
        # numba's own choice of folder could hold stale code, so compile at each start instead.
        return numba.njit(**options)(function)
    configured_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)  # numba reads this once, while it decorates.
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba could not write to the folder after all.
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = configured_folder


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


def hashed_sources(module: str) -> list[Path]:
    """Return the files that the cache's key covers, for the kernels of the module with this name.

    numba watches only a kernel's own file. It would keep stale code when a function that the kernel
    calls, or a constant that it reads, changes in another file.
    """
    return _sources_up_to(_layer_of(module))


def _layer_of(module: str) -> str:
    layer = module.removeprefix("graphexp.engine.").partition(".")[0]
    if layer not in _ENGINE_LAYERS:
        raise ValueError(f"{module} defines a kernel outside the engine's layers {_ENGINE_LAYERS}")
    return layer


def _sources_up_to(layer: str) -> list[Path]:
    layers = _ENGINE_LAYERS[: _ENGINE_LAYERS.index(layer) + 1]
    patterns = [*_SOURCES_BELOW_THE_LAYERS, *(f"engine/{name}/**/*.py" for name in layers)]
    return sorted(path for pattern in patterns for path in _LIBRARY_FOLDER.glob(pattern))


@cache
def cache_folder(layer: str) -> Path | None:
    """Make the folder for a layer's kernels. Returns None if there is nowhere to write."""
    digest = hashlib.sha256()
    for path in _sources_up_to(layer):
        digest.update(path.read_bytes())
    name = f"{layer}-{digest.hexdigest()[:16]}"
    if numba.config.BOUNDSCHECK:  # numba's own key ignores this setting.
        name += "-boundscheck"
    for parent in _cache_parents():
        folder = parent / name
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def _cache_parents() -> Iterator[Path]:
    """Yield the places for the cache, in order of preference."""
    if configured := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(configured)
    yield user_cache_folder() / "graphexp"
    yield _ENGINE_FOLDER / "__pycache__"
