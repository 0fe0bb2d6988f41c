"""What the beliefs of a review network run on: the terms behind the flags, and the misses."""

from collections.abc import Iterable, Iterator

import numpy as np

from graphexp.common import terms as names
from graphexp.common.formatting import CERTAIN_LOG
from graphexp.engine.audit.blockwise import (
    Column,
    Derived,
    blocks_of,
    count_of,
    rows_where,
    selected,
)
from graphexp.engine.audit.report.fragility import fragility_of, message_caps, summands_of
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.target_columns import Outcomes
from graphexp.engine.explain import typical
from graphexp.engine.explain.attribution import WhatIf, what_ifs
from graphexp.engine.graph.arrays import Floats, Indices, read_only
from graphexp.engine.search.methods import graph_for
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_ROWS_BY_TERM = {
    names.PRIOR: [typical.PRIOR_ROW],
    names.REVIEWER: [typical.REVIEWER_PRIOR_ROW, typical.REVIEWER_HISTORY_ROW],
    names.PRODUCT: [typical.PRODUCT_ROW],
    names.REVIEWER_PRIOR: [typical.REVIEWER_PRIOR_ROW],
    names.REVIEWER_HISTORY: [typical.REVIEWER_HISTORY_ROW],
}
_TERM_BY_ROW = {rows[0]: term for term, rows in _ROWS_BY_TERM.items() if len(rows) == 1}
_ALL_TERMS = "all"
_SAME_LOG_ODDS = 0.01
_DECIMALS = 9  # Rounding keeps the report independent of the order of a machine's sums.
_WITHOUT_OTHER_REVIEWS = WhatIf._fields.index("without_other_reviews")


def add_anatomy(report: pb.AuditReport, plan: Plan, outcomes: Outcomes) -> None:
    """Fills in the terms, the fragility of the flags, and the causes of the misses."""
    reaching = selected(plan.targets, Derived(plan.flagging.reach_threshold, plan.targets))
    report.fragility.CopyFrom(fragility_of(plan.flagging, reaching))
    if not plan.options.flagged_only:  # The flagged reviews alone would show too little variance.
        report.terms.extend(_term_summaries(plan, reaching))
    if outcomes.labelling.label_count:
        _add_what_if_counts(report.misses, plan, selected(plan.targets, outcomes.missed))
    if outcomes.labelling.tells_error_rates:
        report.misses.by_term.extend(_shortfalls(plan, outcomes))


class _TermSums:
    """Sums of the summands, over the reviews whose prior is not certain. Ranges are over all."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.count = 0
        self._caps = {term: message_caps(matrix) for term, matrix in snapshot.potentials.items()}
        self.at_cap = dict.fromkeys(self._caps, 0)
        self._lows = dict.fromkeys([*_ROWS_BY_TERM, _ALL_TERMS], np.inf)
        self._highs = dict.fromkeys(self._lows, -np.inf)
        # The sums are of differences from one review. Raw ones would cancel in the covariances.
        self._origin = np.zeros(typical.SUMMANDS)
        self._sums, self._products = np.zeros((2, typical.SUMMANDS))

    def add(self, summands: Floats) -> None:
        for term, rows in _ROWS_BY_TERM.items():
            self._note_range(term, _values_of(summands, rows))
        is_uncertain = np.abs(summands[typical.PRIOR_ROW]) < CERTAIN_LOG
        if not is_uncertain.any():
            return
        if not is_uncertain.all():
            summands = summands[:, is_uncertain]
        if not self.count:
            self._origin = summands[:, 0].copy()
        self.count += summands.shape[1]
        shifted = summands - self._origin[:, None]
        shifted_log_odds = shifted.sum(axis=0)
        self._sums += shifted.sum(axis=1)
        # einsum avoids BLAS, whose threads keep spinning while workers need the cores.
        self._products += np.einsum("ij,j", shifted, shifted_log_odds)
        self._note_range(_ALL_TERMS, shifted_log_odds)
        for term, (low, high) in self._caps.items():
            values = _values_of(summands, _ROWS_BY_TERM[term])
            at_cap = (values <= low + _SAME_LOG_ODDS) | (values >= high - _SAME_LOG_ODDS)
            self.at_cap[term] += int(np.count_nonzero(at_cap))

    def means(self) -> Floats:
        return self._origin + self._sums / self.count

    def covariances(self) -> Floats:
        """Returns those of each summand with the log-odds, times the count."""
        return self._products - self._sums * self._sums.sum() / self.count

    def varies(self, term: str) -> bool:
        return bool(self._highs[term] - self._lows[term] > _SAME_LOG_ODDS)

    def _note_range(self, term: str, values: Floats) -> None:
        self._lows[term] = min(self._lows[term], values.min())
        self._highs[term] = max(self._highs[term], values.max())


def _values_of(summands: Floats, rows: list[int]) -> Floats:
    return summands[rows[0]] if len(rows) == 1 else summands[rows].sum(axis=0)


def _term_summaries(plan: Plan, reaching: Indices) -> list[pb.TermSummary]:
    """`reaching` are the audited reviews that reach their threshold."""
    snapshot = plan.snapshot
    sums, flags_led = _TermSums(snapshot), np.zeros(typical.SUMMANDS, np.int64)
    for (reviews,) in blocks_of(plan.targets):
        sums.add(summands_of(snapshot, reviews))
    if not sums.count:
        return []
    typical_means = typical.typical_of(snapshot).means[: typical.SUMMANDS, None]
    for (reviews,) in blocks_of(reaching):
        leading_rows = (summands_of(snapshot, reviews) - typical_means).argmax(axis=0)
        flags_led += np.bincount(leading_rows, minlength=typical.SUMMANDS)
    means, covariances, summaries = sums.means(), sums.covariances(), []
    for term, rows in _ROWS_BY_TERM.items():
        summary = pb.TermSummary(
            term=term,
            mean=round(means[rows].sum(), _DECIMALS),
            constant=not sums.varies(term),
            leads_flags=flags_led[rows].sum(),
        )
        if sums.varies(_ALL_TERMS):
            summary.variance_share = round(covariances[rows].sum() / covariances.sum(), _DECIMALS)
        if term in sums.at_cap:
            summary.saturated_share = sums.at_cap[term] / sums.count
        summaries.append(summary)
    return summaries


def _shortfalls(plan: Plan, outcomes: Outcomes) -> list[pb.Shortfall]:
    """Assigns each miss to the term that falls furthest short of its mean in the caught spam."""
    if not (count_of(outcomes.missed) and count_of(outcomes.caught)):
        return []
    means = _mean_summands(_weighted_summands(plan, outcomes, outcomes.caught))
    counts, weights = np.zeros(typical.SUMMANDS + 1, np.int64), np.zeros(typical.SUMMANDS + 1)
    for summands, of_labels in _weighted_summands(plan, outcomes, outcomes.missed):
        shortfalls = means[:, None] - summands
        # A detector's own verdicts can miss spam that our terms make as suspicious as any.
        falls_short = shortfalls.max(axis=0) > _SAME_LOG_ODDS
        rows = np.where(falls_short, shortfalls.argmax(axis=0), typical.SUMMANDS)
        counts += np.bincount(rows, minlength=len(counts))
        weights += np.bincount(rows, of_labels, len(counts))
    if not weights.any():  # No rate is about the misses that have a label.
        return []
    shares = weights / weights.sum()
    return [
        pb.Shortfall(
            term=_TERM_BY_ROW.get(row, names.NO_TERM),
            misses=pb.Share(count=counts[row], total=counts.sum(), rate=shares[row]),
        )
        for row in np.argsort(-shares, kind="stable")
        if counts[row]
    ]


def _weighted_summands(
    plan: Plan, outcomes: Outcomes, among: Column
) -> Iterator[tuple[Floats, Floats]]:
    """Yields the summands of some of the targets, block by block, with their labels' weights."""
    weights = outcomes.labelling.weights()
    for (rows,) in blocks_of(rows_where(among)):
        of_labels = np.ones(len(rows)) if weights is None else weights.take(rows)
        yield summands_of(plan.snapshot, plan.targets.take(rows)), of_labels


def _mean_summands(weighted_blocks: Iterable[tuple[Floats, Floats]]) -> Floats:
    """A certain prior is left out of its summand's mean, unless there is nothing else."""
    sums, totals, plain_sums = np.zeros((3, typical.SUMMANDS))
    count = 0
    for summands, weights in weighted_blocks:
        uncertain_weights = (np.abs(summands) < CERTAIN_LOG) * weights
        sums += (summands * uncertain_weights).sum(axis=1)
        totals += uncertain_weights.sum(axis=1)
        plain_sums += summands.sum(axis=1)
        count += len(weights)
    return np.divide(sums, totals, out=plain_sums / count, where=totals > 0)


def _add_what_if_counts(misses: pb.Misses, plan: Plan, missed: Indices) -> None:
    misses.SetInParent()  # Without any miss, the report still says so.
    for (reviews,) in blocks_of(missed):
        what_if = what_ifs(graph_for(plan.snapshot), read_only(reviews))
        without_history = -np.logaddexp(0, -what_if.log_odds[:, _WITHOUT_OTHER_REVIEWS])
        cutoff = plan.flagging.log_cutoffs(reviews)
        # Under a detector's own verdicts, a miss can reach the threshold already.
        is_below = plan.flagging.log_beliefs(reviews) < cutoff
        misses.by_account_history += int(((without_history >= cutoff) & is_below).sum())
        misses.by_review_only += int(what_if.prior_explains.sum())
