"""How every kernel is compiled and cached.

No kernel uses `fastmath`: reordered sums would let two machines break a tie differently.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types

F = TypeVar("F", bound=Callable[..., Any])

_COMMON = {"nogil": True, "error_model": "numpy"}
# Counting references to every array of every tuple would cost more than a search step does, so
# only entry points, which allocate, get numba's runtime. The others need no Python wrapper either.
_INNER = {**_COMMON, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it on disk."""
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_folder(function.__module__.split(".")[-2]) or configured
    try:
        compile_ = numba.njit(cache=True, _nrt=True, no_cfunc_wrapper=True, **_COMMON)
        return cast(F, compile_(function))
    except RuntimeError:  # Nowhere to write: compile at each start instead.
        return cast(F, numba.njit(_nrt=True, **_COMMON)(function))
    finally:
        numba.config.CACHE_DIR = configured


def routine(function: F) -> F:
    """Compile a function that only kernels call and that allocates nothing."""
    return _compile_once(function, _INNER)


def inline(function: F) -> F:
    """A `routine` that is merged into its callers: for hot paths and wide arguments."""
    return _compile_once(function, {**_INNER, "forceinline": True})


def allocating(function: F) -> F:
    """Compile a function that only kernels call and that makes arrays."""
    return _compile_once(function, {**_INNER, "_nrt": True})


def _compile_once(function: F, options: dict[str, object]) -> F:
    """numba would compile a copy for each constant argument and each integer width; prevent it."""
    dispatcher = numba.njit(**options)(function)
    if resolve := getattr(dispatcher, "get_call_template", None):  # Absent with the JIT disabled.
        dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(_widen, args)), kws)
    return cast(F, dispatcher)


def _widen(kind: Any) -> Any:
    if isinstance(kind, types.Integer):
        return types.int64
    if isinstance(kind, types.Tuple | types.UniTuple):
        return types.BaseTuple.from_types([_widen(part) for part in kind])
    return types.unliteral(kind)


@cache
def _cache_folder(package: str) -> str:
    """A folder named after all the sources that a package's kernels can reach.

    numba watches only a kernel's own file, and would keep stale code when a callee changes.
    """
    root = Path(__file__).parent
    sources = {Path(__file__), *root.glob("model/*.py"), *root.glob(f"{package}/*.py")}
    digest = hashlib.sha256()
    for text in (path.read_bytes() for path in sorted(sources)):
        if b"graphexp.engine.jit" in text:
            digest.update(text)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    base = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(user_cache, "graphexp"))
    folder = base / f"{package}-{digest.hexdigest()[:16]}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return ""
    return str(folder)
