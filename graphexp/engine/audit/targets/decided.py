"""Keeps moderators' decisions out of the parts of an audit that read the served graph.

Verdicts are judged by the snapshot's fair beliefs. Its priors, messages and trees are those that it
serves, in which every decision has had its effect.
"""

import numpy as np

from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.detector.threshold import log_odds
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import LOG_ZERO, Flags, Floats, Indices
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import FAIR_BELIEFS_TABLE, OVERRIDES_TABLE

_MOST_UNNOTICED_LOG_ODDS = 0.5  # Through its product, a decision moves most reviews a little.


def are_judged_as_served(flagging: Flagging, targets: Indices) -> Flags:
    """Returns whether each target is free of its own decision, and of any later one."""
    snapshot = flagging.snapshot
    if not snapshot.table_columns(FAIR_BELIEFS_TABLE):
        return np.broadcast_to(True, len(targets))
    decided, _ = _decided_reviews(snapshot)

    def of_block(reviews: Indices) -> Flags:
        fair, served = flagging.log_beliefs(reviews), snapshot.log_beliefs[reviews, SPAM]
        fair_odds, served_odds = (log_odds(each.clip(min=LOG_ZERO)) for each in (fair, served))
        is_close = np.isclose(fair_odds, served_odds, rtol=0, atol=_MOST_UNNOTICED_LOG_ODDS)
        cutoffs = flagging.log_cutoffs(reviews)
        return is_close & ((fair >= cutoffs) == (served >= cutoffs)) & ~np.isin(reviews, decided)

    return scratch.by_blocks(of_block, targets)


def undecided_priors(snapshot: Snapshot) -> Floats:
    """Returns each review's spam prior, as it is without a decision."""
    served = snapshot.priors[: len(snapshot.nodes_of()), SPAM]
    decided, own_priors = _decided_reviews(snapshot)
    if not len(decided):
        return served
    priors = scratch.by_blocks(np.array, served)
    priors[decided] = own_priors
    return priors


def _decided_reviews(snapshot: Snapshot) -> tuple[Indices, Floats]:
    """Returns the reviews on which a decision stands, and their own priors."""
    table = snapshot.table(OVERRIDES_TABLE, ["node", "own"])
    if table is None:
        return np.zeros(0, np.uint32), np.zeros(0)
    table = table.filter(table["node"] < len(snapshot.nodes_of()))
    return table["node"].to_numpy().astype(np.uint32), table["own"].to_numpy()
