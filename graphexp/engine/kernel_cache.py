"""Where compiled kernels are kept: each under a digest of all that its machine code depends on.

numba by itself watches only a kernel's own file. It would keep stale code when a function that the
kernel calls, or a constant that it reads, changes in another file.
"""

import dis
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, Self

import numba
import numpy as np

from graphexp.common.user_cache import user_cache_folder

_ENGINE_FOLDER = Path(__file__).parent
_PLAIN_VALUES = (int, float, str, bytes, type(None), np.generic, np.dtype)


@cache
def cache_folder() -> Path | None:
    """Make the folder of the cache. Returns None if there is nowhere to write."""
    for parent in _cache_parents():
        folder = parent / "kernels"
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


def digest_of(kernel: Callable[..., Any]) -> str:
    """Hash a kernel's code, and every function and constant that it reaches."""
    compiling = (_ENGINE_FOLDER / "jit.py").read_bytes()
    settings = numba.__version__, numba.config.BOUNDSCHECK or 0, str(numba.config.OPT)
    return _hash([compiling, settings, *_facts_of(kernel, seen=set())])


def digest_of_fields(arguments: tuple[object, ...]) -> str:
    """Hash the fields of the named tuples among a kernel's arguments. numba ignores their order."""
    return _hash(list(_fields_in(arguments)))


def _hash(facts: list[object]) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _fields_in(argument: object) -> Iterator[object]:
    if isinstance(argument, tuple):
        yield getattr(argument, "_fields", None)
        for part in argument:
            yield from _fields_in(part)


def _facts_of(value: Any, seen: set[object]) -> Iterator[object]:
    """Yield what numba can learn from a value that compiled code names, as plain values."""
    if isinstance(value, _PLAIN_VALUES):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for part in value:
            yield from _facts_of(part, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif not callable(value):
        raise TypeError(f"A kernel reads {value!r}, and the cache cannot tell when that changes.")
    else:
        module = getattr(value, "__module__", None) or ""
        yield module, getattr(value, "__name__", None)
        if module.startswith("graphexp.") and value not in seen:
            seen.add(value)
            yield from _facts_of_definition(value, seen)


def _facts_of_definition(defined: Any, seen: set[object]) -> Iterator[object]:
    """Yield the facts of one of our own functions or named tuples."""
    if isinstance(defined, type):
        yield defined._fields, defined._field_defaults  # type: ignore[attr-defined]
        return
    yield getattr(defined, "targetoptions", None)
    function = inspect.unwrap(defined)
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield from _facts_of((function.__defaults__, enclosed), seen)
    yield from _facts_of_code(function.__code__, function.__globals__, seen)


def _facts_of_code(code: CodeType, scope: dict[str, Any], seen: set[object]) -> Iterator[object]:
    yield code.co_code, code.co_names, code.co_varnames
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _facts_of_code(constant, scope, seen)
        else:
            yield constant
    for name in filter(scope.__contains__, _global_names(code)):
        yield from _facts_of(scope[name], seen)
        if isinstance(scope[name], ModuleType) and scope[name].__name__.startswith("graphexp"):
            attributes = vars(scope[name])
            for attribute in filter(attributes.__contains__, code.co_names):
                yield from _facts_of(attributes[attribute], seen)


@cache
def _global_names(code: CodeType) -> list[str]:
    steps = dis.get_instructions(code)
    return sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"})


class DigestLocator:
    """Tells numba to keep a function by its `digest`. See `NUMBA_CACHE_LOCATOR_CLASSES`."""

    def __init__(self, digest: str) -> None:
        self._digest = digest

    @classmethod
    def from_function(cls, function: Any, _source_file: str) -> Self:
        return cls(function.digest)

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def ensure_cache_path(self) -> None:
        Path(self.get_cache_path()).mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return self._digest
