"""What the beliefs of a review network run on: the terms behind the flags, and the misses."""

import numpy as np

from graphexp.common import terms as names
from graphexp.common.formatting import CERTAIN_LOG
from graphexp.engine.audit.blockwise import Derived, blocks_of, rows_where, selected
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.report.fragility import fragility_of, message_caps, summands_of
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.detector.threshold import log_probabilities
from graphexp.engine.explain import typical
from graphexp.engine.explain.attribution import WhatIf, what_ifs
from graphexp.engine.graph.arrays import Floats, Indices, read_only
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.search.methods import graph_for
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb

_LOG_ODDS = "the sum of all terms"
_SAME_LOG_ODDS = 0.01
_DECIMALS = 9  # Rounding keeps the report independent of the order of a machine's sums.
_WITHOUT_OTHER_REVIEWS = WhatIf._fields.index("without_other_reviews")


def add_belief_terms(report: pb.AuditReport, plan: Plan, labelling: Labelling) -> None:
    """Fills in the terms, the fragility of the flags, and the causes of the misses."""
    unmoved = selected(plan.targets, plan.judged_as_served)
    reaching = selected(unmoved, Derived(plan.flagging.reach_threshold, unmoved))
    report.fragility.CopyFrom(fragility_of(plan.flagging, reaching))
    # The flagged reviews alone would show too little variance.
    if not plan.flagging.covers_only_flags:
        report.terms.extend(_term_summaries(plan.snapshot, unmoved, reaching))
    if labelling.label_count:
        missed = selected(plan.targets, labelling.having(SPAM, flagged=False))
        _add_what_if_counts(report.misses, plan, missed)
    if labelling.tells_error_rates:
        report.misses.by_term.extend(_shortfalls(plan, labelling))


def _summand_names(snapshot: Snapshot) -> list[str]:
    """Names the rows of `summands_of`. A link's message has the name of that link."""
    _reviewer, *other_links = snapshot.detector.potentials
    return [names.PRIOR, names.REVIEWER_PRIOR, names.REVIEWER_HISTORY, *other_links]


def _term_summaries(
    snapshot: Snapshot, targets: Indices, reaching: Indices
) -> list[pb.TermSummary]:
    """Sums are over the reviews whose prior is not certain. `reaching` reach their threshold."""
    summand_names = _summand_names(snapshot)
    # Each term's rows. The account's message comes before its two parts.
    rows_of = {term: [row] for row, term in enumerate(summand_names)}
    rows_of[names.REVIEWER] = [typical.REVIEWER_PRIOR_ROW, typical.REVIEWER_HISTORY_ROW]
    # Sums are of differences from the typical review. Raw ones would cancel in the covariances.
    origin = typical.typical_of(snapshot).means[: len(summand_names)]
    count, sums, products = 0, np.zeros_like(origin), np.zeros_like(origin)
    extremes: dict[str, list[float]] = {term: [] for term in (*rows_of, _LOG_ODDS)}
    # A switch is meant to pass all or nothing, so being at its cap is no finding.
    at_cap = dict.fromkeys(snapshot.detector.potentials.keys() - snapshot.detector.switches, 0)
    for (reviews,) in blocks_of(targets):
        summands = summands_of(snapshot, reviews)
        is_uncertain = np.abs(summands[typical.PRIOR_ROW]) < CERTAIN_LOG
        for term, rows in rows_of.items():
            values = summands[rows].sum(axis=0)
            extremes[term] += values.min(), values.max()
            if term in at_cap:
                low, high = message_caps(snapshot.detector.potentials[term])
                is_at_cap = (values <= low + _SAME_LOG_ODDS) | (values >= high - _SAME_LOG_ODDS)
                at_cap[term] += int(np.count_nonzero(is_at_cap & is_uncertain))
        if is_uncertain.any():
            shifted = summands.compress(is_uncertain, axis=1) - origin[:, None]
            log_odds = shifted.sum(axis=0)
            extremes[_LOG_ODDS] += log_odds.min(), log_odds.max()
            count += len(log_odds)
            sums += shifted.sum(axis=1)
            # einsum avoids BLAS, whose threads keep spinning while workers need the cores.
            products += np.einsum("ij,j", shifted, log_odds)
    if not count:
        return []
    flags_led = np.zeros(len(origin), np.int64)
    for (reviews,) in blocks_of(reaching):
        leading_rows = (summands_of(snapshot, reviews) - origin[:, None]).argmax(axis=0)
        flags_led += np.bincount(leading_rows, minlength=len(origin))

    means, covariances = origin + sums / count, products - sums * sums.sum() / count
    summaries = []
    for term in (
        names.PRIOR,
        *snapshot.detector.potentials,
        names.REVIEWER_PRIOR,
        names.REVIEWER_HISTORY,
    ):
        rows = rows_of[term]
        summary = pb.TermSummary(
            term=term,
            mean=round(means[rows].sum(), _DECIMALS),
            constant=bool(np.ptp(extremes[term]) <= _SAME_LOG_ODDS),
            leads_flags=flags_led[rows].sum(),
            saturated_share=at_cap[term] / count if term in at_cap else None,
        )
        if np.ptp(extremes[_LOG_ODDS]) > _SAME_LOG_ODDS:
            summary.variance_share = round(covariances[rows].sum() / covariances.sum(), _DECIMALS)
        summaries.append(summary)
    return summaries


def _shortfalls(plan: Plan, labelling: Labelling) -> list[pb.Shortfall]:
    """Assigns each miss to the term that falls furthest short of its mean in the caught spam."""
    missed, caught = (rows_where(labelling.having(SPAM, flagged=each)) for each in (False, True))
    if not len(caught):
        return []
    means = _mean_summands(plan, caught, labelling.weights)
    terms = [*_summand_names(plan.snapshot), names.NO_TERM]
    counts, weights = np.zeros(len(terms), np.int64), np.zeros(len(terms))
    for (rows,) in blocks_of(missed):
        shortfalls = means[:, None] - summands_of(plan.snapshot, plan.targets[rows])
        # A detector's own verdicts can miss spam that our terms make as suspicious as any.
        falls_short = shortfalls.max(axis=0) > _SAME_LOG_ODDS
        causes = np.where(falls_short, shortfalls.argmax(axis=0), terms.index(names.NO_TERM))
        counts += np.bincount(causes, minlength=len(terms))
        weights += np.bincount(causes, labelling.weights[rows], len(terms))
    if not weights.any():  # No rate is about any miss that has a label.
        return []
    shares = weights / weights.sum()
    return [
        pb.Shortfall(
            term=terms[row],
            misses=pb.Share(count=counts[row], total=counts.sum(), rate=shares[row]),
        )
        for row in np.argsort(-shares, kind="stable")
        if counts[row]
    ]


def _mean_summands(plan: Plan, chosen_rows: Indices, weights: Floats) -> Floats:
    """A certain prior is left out of its summand's mean, unless there is nothing else."""
    by_block = []
    for (rows,) in blocks_of(chosen_rows):
        summands = summands_of(plan.snapshot, plan.targets[rows])
        of_uncertain = (np.abs(summands) < CERTAIN_LOG) * weights[rows]
        by_block.append(np.sum([summands * of_uncertain, of_uncertain, summands], axis=-1))
    sums, totals, plain_sums = np.sum(by_block, axis=0)
    return np.divide(sums, totals, out=plain_sums / len(chosen_rows), where=totals > 0)


def _add_what_if_counts(misses: pb.Misses, plan: Plan, missed: Indices) -> None:
    misses.SetInParent()  # Without any miss, the report still says so.
    for (reviews,) in blocks_of(missed):
        what_if = what_ifs(graph_for(plan.snapshot), read_only(reviews))
        without_history = log_probabilities(what_if.log_odds[:, _WITHOUT_OTHER_REVIEWS])
        cutoff = plan.flagging.log_cutoffs(reviews)
        # Under a detector's own verdicts, a miss can reach the threshold already.
        is_below = plan.flagging.log_beliefs(reviews) < cutoff
        misses.by_account_history += int(((without_history >= cutoff) & is_below).sum())
        misses.by_review_only += int(what_if.prior_explains.sum())
