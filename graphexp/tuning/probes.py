"""What a detector's flags rest on: how fragile they are, and what the graph adds to the priors."""

import numpy as np

from graphexp.engine.audit.grouping.dimensions import by_degree
from graphexp.engine.audit.report.fragility import fragility_of
from graphexp.engine.audit.targets.decided import are_judged_as_served
from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.detector.threshold import cut_for_count
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import OVERRIDES_TABLE
from graphexp.outputs.tuning.report import Differences
from graphexp.tuning.measuring import Judge, Measurement


def shares_cleared(flagging: Flagging, judge: Judge) -> list[float]:
    """Returns the audit's fragility of the flags on the judge's reviews; empty without flags."""
    reviews = np.flatnonzero(judge.among).astype(np.uint32)
    reviews = reviews[are_judged_as_served(flagging, reviews)]
    cleared = fragility_of(flagging, reviews[flagging.reach_threshold(reviews)]).cleared
    return [share.rate for share in cleared if share.total]


def gain_from_graph(flagging: Flagging, judge: Judge, measured: Measurement) -> Differences:
    """Sets a detector beside its priors alone, which get as many flags under each threshold."""
    snapshot = flagging.snapshot
    reviews = snapshot.default_targets()
    priors, flagged = undecided_priors(snapshot)[reviews], flagging.reach_threshold(reviews)
    groups = by_degree("", snapshot.reviewer_degrees(reviews), flagging.thresholds.starts)
    flagged_by_prior = np.zeros(len(reviews), np.bool_)
    for code in range(len(groups.names)):
        rows = judge.among & (groups.codes == code)
        flagged_by_prior[rows] = priors[rows] >= cut_for_count(priors[rows], flagged[rows].sum())
    return judge.differences(measured, judge.measure(priors, flagged_by_prior))


def undecided_priors(snapshot: Snapshot) -> Floats:
    priors = snapshot.priors[:, SPAM].copy()
    if (overrides := snapshot.table(OVERRIDES_TABLE)) is not None:
        priors[overrides["node"].to_numpy()] = overrides["own"].to_numpy()
    return priors
