"""The kernel cache and the bounds checks. Each probe runs in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import graphexp

# A module of small kernels, which the tests add to the search layer of a copy of the library.
PROBES = """
import numpy as np

from graphexp.engine.jit import inline, kernel, routine, is_cached
from graphexp.engine.graph.arrays import LOG_ZERO
from graphexp.engine.explain.encoding.wire import put_double


@kernel
def log_zero():
    return LOG_ZERO


@inline
def _read_inline(values, index):
    return values[index]


@routine
def _read_routine(values, index):
    return values[index]


@kernel
def read_through_inline(values, index):
    return _read_inline(values, index)


@kernel
def read_through_routine(values, index):
    return _read_routine(values, index)


@kernel
def write_double(out, offset):
    return put_double(out, offset, 1, 0.5)


def attempt(probe, length, index):
    # The array is the start of a longer one, so that an unchecked access does no harm.
    try:
        probe(np.zeros(100, np.uint8)[:length], index)
    except IndexError:
        return "raised"
    return "passed"


def was_loaded(probe):
    return bool(probe.dispatcher.stats.cache_hits)
"""


class LibraryCopy:
    """A copy of the library with the probes in it, and an empty kernel cache."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.package = folder / "graphexp"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(graphexp.__file__).parent, self.package, ignore=ignored)
        (self.package / "engine/search/probes.py").write_text(PROBES)

    def evaluate(self, *expressions: str, **settings: str) -> list[str]:
        """Return the printed values of the expressions. `settings` go into the environment."""
        environment = {
            **os.environ,
            "PYTHONPATH": str(self.folder),
            "PYTHONDONTWRITEBYTECODE": "1",
            "NUMBA_CACHE_DIR": str(self.folder / "cache"),
            "NUMBA_BOUNDSCHECK": "0",
            **settings,
        }
        script = f"from graphexp.engine.search.probes import *; print({', '.join(expressions)})"
        command = sys.executable, "-c", script
        done = subprocess.run(
            command, cwd=self.folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    def change_log_zero(self, value: float) -> None:
        with (self.package / "engine/graph/arrays.py").open("a") as source:
            source.write(f"\nLOG_ZERO = {value}\n")


@pytest.fixture
def library(tmp_path):
    return LibraryCopy(tmp_path)


def test_a_constant_that_changes_in_another_file_gives_new_results(library):
    probe = "is_cached(log_zero)", "log_zero()", "was_loaded(log_zero)"
    assert library.evaluate(*probe) == ["False", "-1e+30", "False"]
    assert library.evaluate(*probe) == ["True", "-1e+30", "True"]
    library.change_log_zero(-7.0)
    assert library.evaluate(*probe) == ["False", "-7.0", "False"]


def test_the_cache_beside_the_sources_does_not_go_stale_either(library, tmp_path):
    (tmp_path / "file").touch()
    no_folder = str(tmp_path / "file/cache")
    settings = {"NUMBA_CACHE_DIR": no_folder, "XDG_CACHE_HOME": no_folder}
    assert library.evaluate("log_zero()", **settings) == ["-1e+30"]
    assert list(library.package.glob("engine/__pycache__/kernels/probes.log_zero*"))
    library.change_log_zero(-7.0)
    assert library.evaluate("log_zero()", **settings) == ["-7.0"]


def test_kernels_run_where_no_cache_can_be_written(library):
    (library.package / "engine/__pycache__").touch()
    no_folder = str(library.package / "engine/__pycache__/cache")
    settings = {"NUMBA_CACHE_DIR": no_folder, "XDG_CACHE_HOME": no_folder}
    probe = "log_zero()", "is_cached(log_zero)"
    assert library.evaluate(*probe, **settings) == ["-1e+30", "False"]


def test_bounds_checks_reach_every_access_although_unchecked_kernels_are_cached(library):
    within_bounds = (
        "attempt(read_through_inline, length=4, index=3)",
        "attempt(read_through_routine, length=4, index=3)",
        "attempt(write_double, length=9, index=0)",  # A tag of one byte, and then eight more.
    )
    one_past_the_end = (
        "attempt(read_through_inline, length=4, index=4)",
        "attempt(read_through_routine, length=4, index=4)",
        "attempt(write_double, length=9, index=1)",
    )
    assert library.evaluate(*one_past_the_end) == ["passed"] * 3
    checked = library.evaluate(*within_bounds, *one_past_the_end, NUMBA_BOUNDSCHECK="1")
    assert checked == ["passed"] * 3 + ["raised"] * 3
