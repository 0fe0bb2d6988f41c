"""What the beliefs of a review network run on: the terms behind the flags, and the misses."""

import numpy as np

from graphexp.common import terms as names
from graphexp.common.formatting import CERTAIN_LOG
from graphexp.engine.auditing.facts import Outcomes, ReviewFacts
from graphexp.engine.auditing.fragility import fragility_of, message_caps
from graphexp.engine.auditing.plan import Plan
from graphexp.engine.model.arrays import Flags, Floats, read_only
from graphexp.engine.model.shape import SPAM
from graphexp.engine.search import typical
from graphexp.engine.search.attribution import WhatIf, what_ifs
from graphexp.engine.search.methods import graph_for
from graphexp.v1 import audit_pb2 as pb

_ROWS_BY_TERM = {
    names.PRIOR: [typical.PRIOR_ROW],
    names.REVIEWER: [typical.REVIEWER_PRIOR_ROW, typical.REVIEWER_HISTORY_ROW],
    names.PRODUCT: [typical.PRODUCT_ROW],
    names.REVIEWER_PRIOR: [typical.REVIEWER_PRIOR_ROW],
    names.REVIEWER_HISTORY: [typical.REVIEWER_HISTORY_ROW],
}
_TERM_BY_ROW = {rows[0]: term for term, rows in _ROWS_BY_TERM.items() if len(rows) == 1}
_SAME_LOG_ODDS = 0.01
_DECIMALS = 9  # Rounding keeps the report independent of the order of a machine's sums.
_WITHOUT_OTHER_REVIEWS = WhatIf._fields.index("without_other_reviews")


def add_anatomy(report: pb.AuditReport, plan: Plan, facts: ReviewFacts, outcomes: Outcomes) -> None:
    """Fills in the terms, the fragility of the flags, and the causes of the misses."""
    summands = typical.review_terms(graph_for(plan.snapshot), read_only(facts.reviews))
    reach = plan.flagging.reach_threshold(facts.reviews)
    report.fragility.CopyFrom(fragility_of(plan.flagging, facts.reviews[reach], summands[:, reach]))
    if not plan.options.flagged_only:  # The flagged reviews alone would show too little variance.
        report.terms.extend(_term_summaries(plan, summands, reach))
    if outcomes.labelling.labelled.any():
        _add_what_if_counts(report.misses, plan, facts, outcomes.missed)
    if outcomes.labelling.tells_error_rates:
        report.misses.by_term.extend(_shortfalls(summands, outcomes))


def _term_summaries(plan: Plan, summands: Floats, reach: Flags) -> list[pb.TermSummary]:
    means = typical.typical_of(plan.snapshot).means[: typical.SUMMANDS]
    leading_rows = (summands[:, reach] - means[:, None]).argmax(axis=0)
    flags_led = np.bincount(leading_rows, minlength=typical.SUMMANDS)
    is_uncertain = np.abs(summands[typical.PRIOR_ROW]) < CERTAIN_LOG
    if not is_uncertain.any():
        return []
    if not is_uncertain.all():
        summands = summands[:, is_uncertain]
    centred_sum = summands.sum(axis=0)
    centred_sum -= centred_sum.mean()
    # einsum avoids BLAS, whose threads keep spinning while workers need the cores.
    covariances = np.einsum("ij,j", summands, centred_sum)
    varies = np.ptp(centred_sum) > _SAME_LOG_ODDS
    summaries = []
    for term, rows in _ROWS_BY_TERM.items():
        values = summands[rows[0]] if len(rows) == 1 else summands[rows].sum(axis=0)
        summary = pb.TermSummary(
            term=term,
            mean=round(values.mean(), _DECIMALS),
            constant=bool(np.ptp(values) <= _SAME_LOG_ODDS),
            leads_flags=flags_led[rows].sum(),
        )
        if varies:
            summary.variance_share = round(covariances[rows].sum() / covariances.sum(), _DECIMALS)
        if term in plan.snapshot.potentials:
            low, high = message_caps(plan.snapshot.potentials[term])
            at_cap = (values <= low + _SAME_LOG_ODDS) | (values >= high - _SAME_LOG_ODDS)
            summary.saturated_share = at_cap.mean()
        summaries.append(summary)
    return summaries


def _shortfalls(summands: Floats, outcomes: Outcomes) -> list[pb.Shortfall]:
    """Assigns each miss to the term that falls furthest short of its mean in the caught spam."""
    missed, caught = outcomes.missed, (outcomes.labels == SPAM) & outcomes.flagged
    if not (missed.any() and caught.any()):
        return []
    weights = outcomes.labelling.weights()
    weights = np.ones(len(missed)) if weights is None else weights
    of_caught = summands[:, caught]
    uncertain_weights = (np.abs(of_caught) < CERTAIN_LOG) * weights[caught]
    totals = uncertain_weights.sum(axis=1)
    means = (of_caught * uncertain_weights).sum(axis=1) / np.where(totals > 0, totals, 1)
    means[totals == 0] = of_caught[totals == 0].mean(axis=1)
    shortfalls = means[:, None] - summands[:, missed]
    # A detector's own verdicts can miss spam that our terms make as suspicious as any.
    falls_short = shortfalls.max(axis=0) > _SAME_LOG_ODDS
    rows = np.where(falls_short, shortfalls.argmax(axis=0), typical.SUMMANDS)
    counts, shares = np.bincount(rows), np.bincount(rows, weights[missed]) / weights[missed].sum()
    return [
        pb.Shortfall(
            term=_TERM_BY_ROW.get(row, names.NO_TERM),
            misses=pb.Share(count=counts[row], total=len(rows), rate=shares[row]),
        )
        for row in np.argsort(-shares, kind="stable")
        if counts[row]
    ]


def _add_what_if_counts(misses: pb.Misses, plan: Plan, facts: ReviewFacts, missed: Flags) -> None:
    what_if = what_ifs(graph_for(plan.snapshot), read_only(facts.reviews[missed]))
    log_beliefs_without_history = -np.logaddexp(0, -what_if.log_odds[:, _WITHOUT_OTHER_REVIEWS])
    cutoff = plan.flagging.log_cutoffs(facts.reviews[missed])
    # Under a detector's own verdicts, a miss can reach the threshold already.
    is_below = facts.spam_log_beliefs[missed] < cutoff
    misses.by_account_history = int(((log_beliefs_without_history >= cutoff) & is_below).sum())
    misses.by_review_only = int(what_if.prior_explains.sum())
