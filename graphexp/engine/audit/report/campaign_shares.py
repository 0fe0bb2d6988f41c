"""How much of the audited reviews, and of the spam that is missed, lies in campaigns."""

import numpy as np

from graphexp.common.shares import counted_share
from graphexp.engine.audit.blockwise import Derived, count_of
from graphexp.engine.audit.labels.labelling import Labelling
from graphexp.engine.audit.rates.populations import Population
from graphexp.engine.audit.statistics.estimator import FLAGGED, UNFLAGGED, Rate
from graphexp.engine.audit.statistics.uncertainty import Clusters
from graphexp.engine.audit.targets.campaigns import membership_of
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.v1 import audit_pb2 as pb

_SPAM_AMONG_UNFLAGGED = Rate("spam_among_unflagged", (UNFLAGGED, UNFLAGGED), (GENUINE, SPAM))
_CATCH_RATE = Rate("caught", (UNFLAGGED, FLAGGED), (SPAM, SPAM))


def add_campaign_shares(
    report: pb.AuditReport, plan: Plan, labelling: Labelling, clusters: Clusters
) -> None:
    is_member, campaign_count = membership_of(plan)
    if not campaign_count:
        return
    shares, member_count = report.campaigns, count_of(is_member)
    shares.campaigns = campaign_count
    shares.reviews.CopyFrom(counted_share(member_count, len(is_member)))
    if plan.flagging.covers_only_flags:
        return
    unflagged = member_count - count_of(Derived(np.logical_and, is_member, labelling.flagged))
    shares.unflagged.CopyFrom(counted_share(unflagged, member_count))
    if not report.overall.HasField("rate"):
        return

    spam = Population(_SPAM_AMONG_UNFLAGGED, labelling, clusters)
    outside, inside = spam.shares(spam.tally(is_member.view(np.int8), group_count=2))
    shares.spam_among_unflagged.CopyFrom(inside)
    shares.spam_among_other_unflagged.CopyFrom(outside)
    del spam  # Its scratch arrays make room.
    # The share is what a second detector would catch, if it flagged the campaigns among the rest.
    missed = Population(_CATCH_RATE, labelling.of_unflagged(second_verdicts=is_member), clusters)
    # A sample that has hardly reached the campaigns would show no spam in them.
    missed.has_only_counts = unflagged > 0 and not inside.HasField("rate")
    shares.missed_spam.CopyFrom(missed.share(missed.whole))
