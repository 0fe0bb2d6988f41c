"""Which of an audit's targets are in campaigns: as those were found, whatever moderators did."""

from typing import NamedTuple

import numpy as np

from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.campaigns.stored import in_campaigns
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags


class Membership(NamedTuple):
    is_member: Flags
    """For each target, and then for each removed review."""
    campaigns: int
    """The number that hold any of those."""


def membership_of(plan: Plan) -> Membership:
    members, campaign_of_member = in_campaigns(plan.snapshot)
    numbers = plan.targets
    if plan.removed.height:
        of_removed = len(plan.snapshot.nodes_of()) + plan.removed["_row"].to_numpy()
        numbers = scratch.concatenate([plan.targets, of_removed.astype(plan.targets.dtype)])
    # The members are few beside the targets, so it is they that are looked up.
    places = numbers.searchsorted(members.astype(numbers.dtype))
    is_audited = places < len(numbers)
    is_audited[is_audited] = numbers[places[is_audited]] == members[is_audited]
    is_member = scratch.zeros(len(numbers), np.bool_)
    is_member[places[is_audited]] = True
    return Membership(is_member, len(np.unique(campaign_of_member[is_audited])))
