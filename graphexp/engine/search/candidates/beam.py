"""What the beam searches share: the rows that hold a beam, and copying those to the results.

A beam of width w is a `Trees` of 2w rows. One half holds the trees of this step, and the other half
receives those of the next. `result_row` is always the first of a target's rows in the results.
"""

from graphexp.engine.jit import inline
from graphexp.engine.search.trees.distance import is_clearly_less
from graphexp.engine.search.trees.rows import Trees, copy_tree
from graphexp.engine.search.trees.settings import Settings

BEAM_HALVES = 2


@inline
def other_half(width: int, first_row: int) -> int:
    """Given the first row of one half of a beam, return the first row of the other."""
    return width - first_row


@inline
def record_if_best_of_size(
    settings: Settings, beam: Trees, row: int, results: Trees, result_row: int
) -> None:
    """Copy a tree to the results if they keep the best of each size, and it is that so far."""
    if settings.rows_per_target > settings.beam_rows:
        size_row = result_row + settings.beam_rows + beam.sizes[row] - 1
        is_first = results.sizes[size_row] == 0
        if is_first or is_clearly_less(beam.distances[row], results.distances[size_row]):
            copy_tree(beam, row, results, size_row)


@inline
def record_beam(
    settings: Settings, beam: Trees, first_row: int, count: int, results: Trees, result_row: int
) -> None:
    """Copy the `count` trees from `first_row` on to the results, as far as those have room."""
    for rank in range(min(count, settings.beam_rows)):
        row = result_row + rank
        copy_tree(beam, first_row + rank, results, row)
        if rank > 0:
            # Tied distances may differ in their last digits, and must still come out sorted.
            results.distances[row] = max(results.distances[row], results.distances[row - 1])
