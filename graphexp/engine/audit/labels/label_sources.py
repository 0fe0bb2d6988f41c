"""Where each target's label came from, and which targets were labelled under the same conditions.

Targets are sorted into *periods*: the built ones, those that one of the console's samples was
drawn from, and stretches of the other arrivals. Whether labels can give a rate is settled for each
period, so a day that has no sample yet does not spoil the days that have one.
"""

from typing import NamedTuple, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.audit.blockwise import Column, Derived, blocks_of, selected
from graphexp.engine.audit.grouping.dimensions import one_group
from graphexp.engine.graph.arrays import Flags, Ints
from graphexp.engine.inference.network import NO_CLASS

NO_LABEL, EARLY, LATE, SAMPLED, SAMPLED_FROM_ALL = KINDS = range(5)
"""An *early* label was there before any sample was drawn, and a *late* one came after.

A sample leaves out the targets with early labels, unless it is known to be drawn from all. A late
label may follow from the sample, as when a moderator confirms the spam that it found.
"""

BUILT = 0
"""The first period. Up to `FIRST_DRAW` follow the arrivals that the console has not drawn from."""
FIRST_DRAW = 9

LEAST_REACHED_SHARE = 0.99
"""One of the console's samples counts once the strata that have a label hold so many reviews."""

_LEAST_RUN = 30
# A sample reaches this many mean spacings beyond its first and its last review.
_SPACINGS_AT_EDGE = 8
_NEVER = np.iinfo(np.int64).max
_DRAWN_WEIGHT = pl.col("stratum_reviews") / pl.len().over("source", "stratum")


class Disagreements(NamedTuple):
    """The labels that the console drew from two detectors' disagreements. They are not sampled."""

    labels: pl.DataFrame
    """Their records, each with the `row` of its review and the `drawn_weight` that it has."""
    reviews: pl.DataFrame
    """The `position` of each review that an event is about, `built`, and `since` for its label."""
    rows: Column
    """Each target's row in that, or -1."""

    @classmethod
    def of(cls, reviews: pl.DataFrame, standing: pl.DataFrame) -> Self | None:
        drawn = standing.filter(~pl.col("sampled"), pl.col("reviews") > 0)
        if drawn.is_empty():
            return None
        numbered = reviews.select("review").with_row_index("row")
        labels = drawn.with_columns(drawn_weight=_DRAWN_WEIGHT).join(numbered, on="review")
        return cls(labels, reviews.select("position", "built", "since"), np.arange(len(reviews)))


class Sources(NamedTuple):
    """Each column has an entry for each target."""

    kinds: Column
    first_flagged: Column
    """The verdict by which a team would have chosen what to label."""
    periods: Column
    weights: Column | None = None
    """Those that the sampled labels came with. None stands for 1."""
    period_count: int = FIRST_DRAW
    disputed: int = 0
    has_spent_samples: bool = False
    built_period: int = BUILT
    """That of a built review which no event is about."""
    lost_reviews: int = 0
    """The removed reviews whose last verdict is not known. They are of `built_period`."""
    disagreements: Disagreements | None = None

    @classmethod
    def of_tables(cls, labelled: Column, flagged: Column, weights: Column | None = None) -> Self:
        """Describes the labels of a build. `weights` is 0 for a label that is not sampled."""
        periods = one_group(len(labelled))
        if weights is None:
            return cls(Derived(lambda has: has * np.int8(EARLY), labelled), flagged, periods)
        # Tables do not show what came first. But weights say what their sample left out.
        has_weights = any(
            np.isin(block, (0, 1), invert=True).any() for (block,) in blocks_of(weights)
        )
        sampled = np.int8(SAMPLED if has_weights else SAMPLED_FROM_ALL)
        kinds = Derived(
            lambda has, weight: has * np.where(weight > 0, sampled, np.int8(EARLY)),
            labelled,
            weights,
        )
        return cls(kinds, flagged, periods, weights)

    def among(self, rows: Flags) -> "Sources":
        """Returns those of some of the targets."""
        drawn = self.disagreements
        return self._replace(
            disagreements=None
            if drawn is None
            else drawn._replace(rows=selected(drawn.rows, rows)),
            kinds=selected(self.kinds, rows),
            first_flagged=selected(self.first_flagged, rows),
            periods=selected(self.periods, rows),
            weights=None if self.weights is None else selected(self.weights, rows),
        )


class History(NamedTuple):
    """What a live graph's events say of some reviews."""

    spam: pl.Series
    """For each of them in order, whether it is spam; null without a label."""
    disputed: Flags
    sources: Sources


def read_history(
    reviews: pl.DataFrame, standing: pl.DataFrame, *, has_built_sample: bool
) -> History:
    """Works out the sources of some reviews' labels.

    Args:
        reviews: Each one's digest `review`, the `position` and the verdict `first_flagged` with
            which it came, and whether it was `built`.
        standing: The `standing_labels`, of these reviews and perhaps of others.
        has_built_sample: Whether the tables had sampled labels, which came before any event.
    """
    draws = _usable_draws(standing.filter("sampled"))
    rows = _with_labels(reviews, standing, draws)
    built, positions = rows["built"].to_numpy(), rows["position"].to_numpy()
    draw, since = rows["draw"].to_numpy(), rows["since"].fill_null(_NEVER).to_numpy()
    sampled_since = rows["sampled_since"].fill_null(_NEVER).to_numpy()
    is_drawn, is_own_sample = draw >= 0, (draw < 0) & (sampled_since < _NEVER)

    periods = np.where(is_drawn, FIRST_DRAW + draw, BUILT).astype(np.int32)
    known_through = np.append(draws["known_through"].to_numpy(), _NEVER)[draw]
    first_sampled = sampled_since[built & ~is_drawn].min(initial=_NEVER)
    known_through[built & ~is_drawn] = 0 if has_built_sample else first_sampled
    arrivals = np.flatnonzero(~built & ~is_drawn)
    arrivals = arrivals[np.argsort(positions[arrivals], kind="stable")]
    periods[arrivals] = _periods_of_arrivals(rows[arrivals], is_own_sample[arrivals])
    # A team's sample has been drawn from a review once it has a label of that one or a later one.
    known_through[arrivals] = np.minimum.accumulate(sampled_since[arrivals][::-1])[::-1]

    kinds = np.select(
        [
            rows["drawn_weight"].is_not_null().to_numpy(),
            is_own_sample & (since < sampled_since),
            is_own_sample,
            since == _NEVER,
            since <= known_through,
        ],
        [SAMPLED, SAMPLED_FROM_ALL, SAMPLED, NO_LABEL, EARLY],
        LATE,
    ).astype(np.int8)
    (of_built,) = _draw_of_each(draws, np.zeros(1, np.int64), np.ones(1, np.bool_))
    sources = Sources(
        kinds=kinds,
        first_flagged=rows["first_flagged"].to_numpy(),
        periods=periods,
        weights=rows.select(pl.coalesce("drawn_weight", "weight", 1.0)).to_series().to_numpy(),
        period_count=FIRST_DRAW + draws.height,
        disputed=int(rows["disputed"].sum()),
        built_period=BUILT if of_built < 0 else FIRST_DRAW + int(of_built),
        disagreements=Disagreements.of(rows, standing),
    )
    return History(rows["spam"], rows["disputed"].fill_null(False).to_numpy(), sources)


def classes_of(spam: pl.Series) -> NDArray[np.int16]:
    """Returns SPAM, GENUINE or NO_CLASS for each label."""
    return spam.cast(pl.Int16).fill_null(NO_CLASS).to_numpy()


def _usable_draws(standing: pl.DataFrame) -> pl.DataFrame:
    """Returns the console's samples whose strata have labels, the most thinly labelled first."""
    drawn = standing.filter(pl.col("reviews") > 0)
    reached = pl.col("stratum_reviews").filter(pl.col("stratum").is_first_distinct()).sum()
    draws = drawn.group_by("source").agg(
        pl.col("after", "through", "known_through", "reviews").last(),
        reached=reached,
        labels=pl.len(),
    )
    return draws.filter(pl.col("reached") >= LEAST_REACHED_SHARE * pl.col("reviews")).sort(
        pl.col("labels") / pl.col("reviews"), "known_through", "source"
    )


def _draw_of_each(draws: pl.DataFrame, positions: Ints, built: Flags) -> Ints:
    """Returns -1 for a review that none was drawn from. Of several, the best labelled counts."""
    order = np.argsort(positions, kind="stable")
    chosen = np.full(len(positions), -1)
    ends = positions[order].searchsorted(draws.select("after", "through").to_numpy(), "right")
    for number, (after, (start, end)) in enumerate(zip(draws["after"], ends, strict=True)):
        rows = order[start:end]
        chosen[rows if after < 0 else rows[~built[rows]]] = number
    return chosen


def _with_labels(
    reviews: pl.DataFrame, standing: pl.DataFrame, draws: pl.DataFrame
) -> pl.DataFrame:
    """Adds each review's `draw`, and sums up its labels."""
    from_console = pl.col("sampled") & (pl.col("reviews") > 0)
    drawn = (
        standing.filter(from_console)
        .with_columns(drawn_weight=_DRAWN_WEIGHT)
        .join(draws.with_row_index("draw").select("source", pl.col("draw").cast(int)), on="source")
        .select("review", "draw", "drawn_weight")
    )
    is_own_sample = pl.col("sampled") & ~from_console
    summed_up = (
        standing.with_columns(
            own_since=pl.when(is_own_sample).then("since"),
            own_weight=pl.when(is_own_sample).then("weight"),
        )
        .group_by("review")
        .agg(
            pl.col("spam").last(),  # The one that counts comes last.
            pl.col("since").min(),
            sampled_since=pl.col("own_since").min(),
            weight=pl.col("own_weight").max(),
            disputed=pl.col("spam").any() & ~pl.col("spam").all(),
        )
    )
    draw = _draw_of_each(draws, reviews["position"].to_numpy(), reviews["built"].to_numpy())
    return (
        reviews.with_columns(draw=draw)
        .join(summed_up, on="review", how="left", maintain_order="left")
        .join(drawn, on=["review", "draw"], how="left", maintain_order="left")
    )


def _periods_of_arrivals(arrivals: pl.DataFrame, is_sampled: Flags) -> Ints:
    """Sorts arrivals by the verdicts that are labelled in full around them, and by the sample."""
    flagged, spam = arrivals["first_flagged"].to_numpy(), arrivals["spam"]
    of_flagged, of_others = (_in_full_runs(spam, among) for among in (flagged, ~flagged))
    return 1 + of_flagged + 2 * of_others + 4 * _within_sample(is_sampled)


def _in_full_runs(spam: pl.Series, among: Flags) -> Flags:
    """Marks the stretches in which every review of one verdict has a label.

    Some reviews in a row can have labels by chance, or because only spam is marked. So a run must
    be long and hold both classes, and such runs must hold most of the labels.
    """
    lacks_label = among & spam.is_null().to_numpy()
    if not lacks_label.any():
        return np.ones(len(among), np.bool_)
    runs = np.cumsum(lacks_label)
    spam_counts, genuine_counts = (
        np.bincount(runs, among & (spam == label).fill_null(False).to_numpy())
        for label in (True, False)
    )
    labels = spam_counts + genuine_counts
    is_full = (labels >= _LEAST_RUN) & (spam_counts > 0) & (genuine_counts > 0)
    if 2 * labels[is_full].sum() < labels.sum():
        is_full[:] = False
    return is_full[runs] & ~lacks_label


def _within_sample(is_sampled: Flags) -> Flags:
    """Marks the arrivals that a team's own samples were drawn from, as far as its labels show."""
    places, within = np.flatnonzero(is_sampled), np.zeros(len(is_sampled), np.bool_)
    if len(places):
        first, end = places[0], places[-1] + 1
        edge = _SPACINGS_AT_EDGE * (end - first) / len(places)
        within[0 if first <= edge else first : None if len(within) - end <= edge else end] = True
    return within
