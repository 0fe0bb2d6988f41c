"""The verdicts of a detector other than the graph: the team's own, a scored one, or a shadow."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.common.detectors import GRAPH, OWN
from graphexp.engine.audit.blockwise import Derived, count_of, selected
from graphexp.engine.audit.statistics.estimator import MOST_UNSEEN_SHARE
from graphexp.engine.detector.threshold import DEFAULT_TOP, top_threshold
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.engine.graph.digests import Digests, id_digests, places_in
from graphexp.engine.live.score_records import NO_VERDICT
from graphexp.engine.live.score_tables import cells_of
from graphexp.engine.live.scores import cell_columns
from graphexp.engine.shadows.copies import shadow_names
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import (
    FLAGGED_COLUMN,
    LAST_VERSION_WITH_BLANK_FLAGS,
    OWN_THRESHOLD_TABLE,
    REMOVED_REVIEWS_TABLE,
    SCORES_TABLE,
    SHADOW_SCORES_TABLE,
)
from graphexp.engine.snapshot.memo import once_per_snapshot
from graphexp.errors import InputError, quoted

_NO_SCORE = -math.inf


class _Said(NamedTuple):
    """What a detector said of each review at one time."""

    scores: Floats
    verdicts: NDArray[np.int8]

    @classmethod
    def nothing(cls, count: int) -> Self:
        return cls(scratch.full(count, _NO_SCORE), scratch.full(count, NO_VERDICT, np.int8))

    def put(self, rows: slice | NDArray[np.integer], scores: pl.Series, flags: pl.Series) -> None:
        self.scores[rows] = scores.cast(float).fill_null(_NO_SCORE).to_numpy()
        self.verdicts[rows] = flags.cast(pl.Int8).fill_null(NO_VERDICT).to_numpy()

    def is_scored(self) -> Flags:
        return scratch.by_blocks(_says_anything, *self)

    def flagged(self, threshold: float) -> Flags:
        def of_block(scores: Floats, verdicts: NDArray[np.int8]) -> Flags:
            return np.where(verdicts == NO_VERDICT, scores >= threshold, verdicts == 1)

        return scratch.by_blocks(of_block, *self)


class Verdicts(NamedTuple):
    """Each array has an entry for each review. One that is not scored is not flagged either."""

    is_scored: Flags
    flagged: Flags
    first_is_scored: Flags
    first_flagged: Flags
    """On arrival, which is the first thing that the detector said of the review."""
    scores: Floats | None
    """-inf for a review that has none. None if no review has one."""
    threshold: float | None
    """The score from which a review without a verdict is flagged. None if there is no such one."""
    gives_verdicts: bool

    @property
    def are_only_flags(self) -> bool:
        """Whether it reports its flags and is silent on the rest. Its miss rate would then be 0."""
        scored = count_of(self.is_scored)
        return self.gives_verdicts and 0 < count_of(self.flagged) == scored < len(self.is_scored)

    @classmethod
    def of_scores(
        cls, scores: pl.DataFrame, digests: Digests, threshold: float | None = None
    ) -> Self:
        """Look some reviews up in one detector's table. The threshold is for scores alone."""
        now, first = _Said.nothing(len(digests)), _Said.nothing(len(digests))
        _put_table(now, first, scores, digests)
        return cls._of_said(now, first, threshold, top=None)

    @classmethod
    def in_snapshot(
        cls,
        snapshot: Snapshot,
        name: str,
        threshold: float | None = None,
        top: float | None = None,
        *,
        later: pl.DataFrame | None = None,
    ) -> Self:
        """Those of all its reviews, and then of each row of its removed ones.

        A rule sets a detector's verdicts aside if it has a score for each of them. A `flagged`
        column always decides. `later` is a table of what it has said since the snapshot.
        """
        count = len(snapshot.nodes_of()) + len(_removed_digests(snapshot))
        now, first = _Said.nothing(count), _Said.nothing(count)
        for rows, cells in _own_cells(snapshot) if name == OWN else ():
            now.put(rows, *cells)
            first.put(rows, *cells)
        table_name = _tables_by_detector(snapshot).get(name)
        tables = [] if later is None else [later]
        if table_name and (table := snapshot.table(table_name)) is not None:
            tables.insert(0, table.filter(detector=name))
        if tables:
            digests = digests_in(snapshot)
            for table in tables:
                _put_table(now, first, table, digests)
        if table_name == SHADOW_SCORES_TABLE:
            _leave_out_survivors(now, first, len(snapshot.nodes_of()))
        has_rule = threshold is not None or top is not None
        if has_rule and name != OWN and not count_of(Derived(_is_verdict_alone, *now)):
            now.verdicts[:] = first.verdicts[:] = NO_VERDICT
        if not has_rule:
            threshold = served_threshold(snapshot, name)
        return cls._of_said(now, first, threshold, top)

    @classmethod
    def _of_said(cls, now: _Said, first: _Said, threshold: float | None, top: float | None) -> Self:
        scores = selected(now.scores, Derived(np.isfinite, now.scores))
        if not any(count_of(Derived(_is_score_alone, *said)) for said in (now, first)):
            threshold = None
        elif threshold is None and len(scores):
            threshold = top_threshold(scores, top or DEFAULT_TOP)
        cutoff = math.inf if threshold is None else float(threshold)
        return cls(
            is_scored=now.is_scored(),
            flagged=now.flagged(cutoff),
            first_is_scored=first.is_scored(),
            first_flagged=first.flagged(cutoff),
            scores=now.scores if len(scores) else None,
            threshold=None if threshold is None else cutoff,
            gives_verdicts=bool(now.verdicts.max(initial=NO_VERDICT) != NO_VERDICT),
        )


def served_threshold(snapshot: Snapshot, name: str) -> float | None:
    """Return the score from which explanations show it as flagging. Only "own" can have one."""
    table = snapshot.table(OWN_THRESHOLD_TABLE) if name == OWN else None
    return None if table is None else float(table.item())


def detector_names(snapshot: Snapshot, *, with_shadows: bool = True) -> list[str]:
    """Return all that an audit of the snapshot can be of, but for the graph."""
    tables = _tables_by_detector(snapshot)
    names = [name for name in tables if with_shadows or tables[name] != SHADOW_SCORES_TABLE]
    return list(dict.fromkeys([OWN, *names])) if cell_columns(snapshot) else names


def digests_in(snapshot: Snapshot) -> Digests:
    """Return those of all its reviews, and then of its removed ones."""
    reviews = snapshot.default_targets()
    of_present = scratch.by_blocks(lambda some: id_digests(snapshot.ids_of(some)), reviews)
    return scratch.concatenate([of_present, _removed_digests(snapshot)])


def default_detector(snapshot: Snapshot) -> str:
    """A team that builds with its own verdicts wants those audited, until it serves a tuned one."""
    return OWN if cell_columns(snapshot) and not snapshot.detector.is_tuned else GRAPH


def check_detector(snapshot: Snapshot, name: str) -> None:
    if name != GRAPH and name not in (known := detector_names(snapshot)):
        choices = ", ".join(map(quoted, dict.fromkeys([GRAPH, *known, *shadow_names(snapshot)])))
        raise InputError(
            f"No detector is called {quoted(name)}; choose from {choices}. A detector of yours is "
            "known once it has scored a review."
        )


def _removed_digests(snapshot: Snapshot) -> Digests:
    removed = snapshot.table(REMOVED_REVIEWS_TABLE, ["_review"])
    return np.zeros(0, np.uint64) if removed is None else removed["_review"].to_numpy()


@once_per_snapshot
def _tables_by_detector(snapshot: Snapshot) -> dict[str, str]:
    tables: dict[str, str] = {}
    for table_name in (SHADOW_SCORES_TABLE, SCORES_TABLE):
        if snapshot.table_columns(table_name):
            for _, part in snapshot.table_parts(table_name, ["detector"]):
                tables |= dict.fromkeys(part["detector"].unique(), table_name)
    return dict(sorted(tables.items()))


def _own_cells(snapshot: Snapshot) -> Iterator[tuple[slice, tuple[pl.Series, pl.Series]]]:
    """Yield some rows, with their scores and their verdicts."""
    is_list_of_flags = False
    is_old = snapshot.manifest["version"] <= LAST_VERSION_WITH_BLANK_FLAGS
    if is_old and FLAGGED_COLUMN in cell_columns(snapshot):
        parts = snapshot.table_parts("reviews", [FLAGGED_COLUMN])
        is_list_of_flags = all(part[FLAGGED_COLUMN].all() for _, part in parts)
    for table_name, start in (("reviews", 0), (REMOVED_REVIEWS_TABLE, len(snapshot.nodes_of()))):
        stored = cell_columns(snapshot, table_name)
        for rows, part in snapshot.table_parts(table_name, stored) if stored else ():
            scores, flags = cells_of(part)
            if is_list_of_flags:
                flags = flags.fill_null(False)
            yield slice(start + rows.start, start + rows.stop), (scores, flags)


def _put_table(now: _Said, first: _Said, table: pl.DataFrame, digests: Digests) -> None:
    """Its rows overrule any cells. One that followed a cell has that as its first word."""
    ascending = table["review"].to_numpy()
    for block in scratch.blocks(len(digests)):
        places = places_in(ascending, digests[block])
        rows, found = block.start + np.flatnonzero(places >= 0), table[places[places >= 0]]
        now.put(rows, found["score"], found["flagged"])
        first.put(rows, found["first_score"], found["first_flagged"])


def _leave_out_survivors(now: _Said, first: _Said, present_count: int) -> None:
    """Take back what a shadow says of the reviews before it, if moderators have removed many.

    Those were the serving detector's catches, so on the rest any other detector looks better.
    """
    unjudged_removals = count_of(~now.is_scored()[present_count:])
    is_earlier = Derived(lambda *said: ~_says_anything(*said), *first)
    earlier_flags = count_of(Derived(lambda was, flag: was & (flag == 1), is_earlier, now.verdicts))
    if unjudged_removals > MOST_UNSEEN_SHARE * earlier_flags:
        for block in scratch.blocks(len(is_earlier)):
            now.scores[block][is_earlier[block]] = _NO_SCORE
            now.verdicts[block][is_earlier[block]] = NO_VERDICT


def _says_anything(scores: Floats, verdicts: NDArray[np.int8]) -> Flags:
    return (scores > _NO_SCORE) | (verdicts != NO_VERDICT)


def _is_score_alone(scores: Floats, verdicts: NDArray[np.int8]) -> Flags:
    return (scores > _NO_SCORE) & (verdicts == NO_VERDICT)


def _is_verdict_alone(scores: Floats, verdicts: NDArray[np.int8]) -> Flags:
    return (scores == _NO_SCORE) & (verdicts != NO_VERDICT)
