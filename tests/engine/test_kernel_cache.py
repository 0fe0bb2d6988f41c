"""A kernel's digest changes with all that the kernel can read, and with nothing else."""

import sys
from types import ModuleType

import pytest

from graphexp.engine.kernel_cache import digest_of, digest_of_fields

LOWER = """
from typing import NamedTuple
import numpy as np
from graphexp.engine.jit import inline, routine

UNREAD = 1
SCALE = 2.0
OFFSET = 3
TABLE = np.arange(4)
STEPS = (5, 6)
ROW = np.dtype([("count", np.int32)])

class Given(NamedTuple):
    first: int
    second: int

class Made(NamedTuple):
    low: float
    high: float = 7.0

@inline
def scaled(value, extra=8):
    return Made(_deepest(value) * SCALE + extra + 9).low

@routine
def _deepest(value):
    return TABLE[value] + STEPS[value] + np.zeros(1, ROW)[0].count

def in_python():
    return UNREAD
"""
UPPER = """
from graphexp.engine.jit import kernel
from graphexp.lower import scaled

@kernel
def probe(given):
    return scaled(given.first) + lower.OFFSET
"""


@pytest.fixture
def digest_with(monkeypatch):
    def digest(lower_source: str) -> str:
        lower = ModuleType("graphexp.lower")
        monkeypatch.setitem(sys.modules, lower.__name__, lower)
        exec(lower_source, vars(lower))
        upper = {"__name__": "graphexp.upper", "lower": lower}
        exec(UPPER, upper)
        return digest_of(upper["probe"]) + digest_of_fields((lower.Given(0, 1),))

    return digest


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("SCALE = 2.0", "SCALE = 2"),
        ("OFFSET = 3", "OFFSET = 4"),
        ("arange(4)", "arange(1, 5)"),
        ("(5, 6)", "(5, 7)"),
        ("np.int32", "np.int64"),
        ("first: int\n    second: int", "second: int\n    first: int"),
        ("high: float = 7.0", "high: float = 8.0"),
        ("extra=8", "extra=9"),
        ("+ 9", "+ 10"),
        ("TABLE[value] +", "TABLE[value] -"),
        ("@routine", "@inline"),
    ],
)
def test_a_change_that_a_kernel_can_read_changes_its_digest(digest_with, before, after):
    assert digest_with(LOWER.replace(before, after)) != digest_with(LOWER)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("UNREAD = 1", "UNREAD = 2"),
        ("return UNREAD", "return -UNREAD"),
        ("@inline", "# A comment.\n@inline"),
    ],
)
def test_any_other_change_leaves_the_digest(digest_with, before, after):
    assert digest_with(LOWER.replace(before, after)) == digest_with(LOWER)


def test_a_value_whose_changes_could_be_missed_is_refused(digest_with):
    with pytest.raises(TypeError, match="cannot tell"):
        digest_with(LOWER.replace("SCALE = 2.0", "SCALE = object()"))
