"""Makes a small build behave as one that is far larger than its memory."""

from contextlib import contextmanager

import pytest

from graphexp.engine.graph import scratch
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.tables import memory_limit, spilling


@contextmanager
def hardly_any_memory(rows=70):
    """Every table is spilled, every array is mapped, and each has many pieces."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory_limit, "allowance_of", lambda limit: 0)
        patch.setattr(scratch, "_LEAST_MAPPED_BYTES", 8 * rows)
        patch.setattr(scratch, "BLOCK", rows + 1)
        patch.setattr(spilling, "SLICE_ROWS", rows)
        patch.setattr(partitions, "PART_ROWS", rows + 20)
        yield
