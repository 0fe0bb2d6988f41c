"""What a detector's flags rest on: how fragile they are, and what the graph adds to the priors."""

import numpy as np

from graphexp.engine.audit.grouping.dimensions import by_degree
from graphexp.engine.audit.report.fragility import fragility_of
from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.graph.shape import SPAM
from graphexp.outputs.tuning.report import Differences
from graphexp.tuning.measuring import Judge, Measurement
from graphexp.tuning.thresholds import cut_for_count


def shares_cleared(flagging: Flagging, judge: Judge) -> list[float]:
    """Returns the audit's fragility of the flags on the judge's reviews; empty without flags."""
    reviews = np.flatnonzero(judge.among).astype(np.uint32)
    cleared = fragility_of(flagging, reviews[flagging.reach_threshold(reviews)]).cleared
    return [share.rate for share in cleared if share.total]


def gain_from_graph(flagging: Flagging, judge: Judge, measured: Measurement) -> Differences:
    """Sets a detector beside its priors alone, which get as many flags under each threshold."""
    snapshot = flagging.snapshot
    reviews = snapshot.default_targets()
    priors, flagged = snapshot.priors[reviews, SPAM], flagging.reach_threshold(reviews)
    groups = by_degree("", snapshot.reviewer_degrees(reviews), flagging.thresholds.starts)
    flagged_by_prior = np.zeros(len(reviews), np.bool_)
    for code in range(len(groups.names)):
        rows = judge.among & (groups.codes == code)
        flagged_by_prior[rows] = priors[rows] >= cut_for_count(priors[rows], flagged[rows].sum())
    return judge.differences(measured, judge.measure(priors, flagged_by_prior))
