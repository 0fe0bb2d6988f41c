"""The options of a search, in the form that kernels take."""

from functools import lru_cache
from typing import NamedTuple

from graphexp.common.options import VARIANTS, SearchOptions
from graphexp.engine.snapshot import Snapshot

CHAIN, STAR = VARIANTS["chain"], VARIANTS["star"]
NO_TOLERANCE = -1.0
"""No distance is this small, so the search never stops early."""
_LEAST_EFFECT = 0.011  # A link that is not incriminated adds at most 0.01.


class Settings(NamedTuple):
    """`SearchOptions` as plain numbers, and the layout of the results.

    A search returns `Trees` with `rows_per_target` rows for each target. The first `beam_rows` of
    them hold its final beam, best first. The rest, if any, hold the best tree of each size.
    """

    size: int
    beam: int
    prune: float
    tolerance: float
    variant: int
    """A value of the proto's enum `Variant`."""
    budget: int
    beam_rows: int
    rows_per_target: int
    least_effect: float
    """If above 0, GE-G adds no leaf that moves the tree's odds by a smaller share, and its first
    tree is the best of any size. Otherwise nodes that pass nothing would fill its beam."""


def settings_for(snapshot: Snapshot, options: SearchOptions, *, whole_beam: bool) -> Settings:
    """Convert the options.

    With `whole_beam`, the results hold the whole beam and the best tree of each size. Without it,
    only a target's first row is of use to the caller.
    """
    detector = snapshot.detector
    has_silent_nodes = detector.is_centred or detector.accounts_are_silent
    return _convert(options, snapshot.is_review_network, whole_beam, has_silent_nodes)


@lru_cache  # Converting takes about as long as the search for one target does.
def _convert(
    options: SearchOptions, is_review_network: bool, whole_beam: bool, has_silent_nodes: bool
) -> Settings:
    size, beam = int(options.size), int(options.beam)
    if options.variant != "auto":
        variant = VARIANTS[options.variant]
    else:
        variant = CHAIN if is_review_network else STAR
    beam_rows = beam if whole_beam else 1
    # Exact search starts from the best tree of each size.
    by_size_rows = size if whole_beam or options.method == "exact" else 0
    is_plain_greedy = options.method == "ge-g" and options.prune == 0
    return Settings(
        size=size,
        beam=beam,
        prune=float(options.prune),
        tolerance=NO_TOLERANCE if options.tolerance is None else float(options.tolerance),
        variant=variant,
        budget=int(options.budget),
        beam_rows=beam_rows,
        rows_per_target=beam_rows + by_size_rows,
        least_effect=_LEAST_EFFECT if has_silent_nodes and is_plain_greedy else 0.0,
    )
