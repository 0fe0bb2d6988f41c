"""What trees and tables say of the decisions on a node, and of a review's further links."""

from typing import NamedTuple

from graphexp.common.decision_words import decided, decided_briefly, decision_clause
from graphexp.common.events import NAMED_KINDS
from graphexp.common.formatting import counted, printable
from graphexp.v1 import audit_pb2 as pb


class Ground(NamedTuple):
    """A decision on another node, which bears on this one."""

    text: str
    kind: str
    id: str
    """Empty for a removed review, and in the line that counts those not listed."""


class LinkRow(NamedTuple):
    """The verification features of one of a review's further links."""

    features: pb.LinkFeatures
    name: str
    state: str
    is_incriminated: bool


def standing_of(explanation: pb.Explanation, kind: str, node_id: str) -> pb.Standing:
    """Returns an empty one if no decision bears on the node."""
    for standing in explanation.standings:
        if standing.id == node_id and standing.kind == kind:
            return standing
    return pb.Standing()


def is_link(standing: pb.Standing) -> bool:
    return standing.kind not in ("", *NAMED_KINDS)


def state_text(standing: pb.Standing) -> str:
    """Says what decisions have made of a node. Empty if they have made nothing of it."""
    if standing.HasField("decision"):
        return decided(standing.decision)
    if is_link(standing):
        accounts, spam = counted(standing.accounts, "account"), standing.spam_accounts
        if exposed := standing.exposed_accounts:
            share = "all" if exposed == standing.accounts else f"{exposed:,} of"
            return f"incriminated: {share} its {accounts} also use an incriminated link"
        if not spam:
            return ""
        if standing.accounts == 1:
            return "not incriminated: no other account uses it"
        state = "incriminated" if standing.incriminated else "not incriminated"
        have = "has" if spam == 1 else "have"
        text = f"{state}: {spam:,} of its {accounts} {have} a decision for spam"
        genuine = standing.genuine_accounts
        return f"{text}, and {genuine:,} for genuine" if genuine else text
    counts = {"spam": standing.spam_reviews, "genuine": standing.genuine_reviews}
    return ", ".join(
        f"{counted(count, 'review')} decided as {name}" for name, count in counts.items() if count
    )


def grounds_of(standing: pb.Standing) -> list[Ground]:
    """Returns the decisions behind a link that they incriminate, or on an account's reviews."""
    if standing.HasField("decision") or (is_link(standing) and not standing.incriminated):
        return []
    grounds = [
        Ground(decision_clause(each), each.kind, each.target_id) for each in standing.related
    ]
    count = 0 if standing.exposed_accounts else standing.spam_accounts + standing.spam_reviews
    if count > len(grounds):
        grounds.append(Ground(f"and {count - len(grounds):,} more", "", ""))
    return grounds


def link_rows(explanation: pb.Explanation) -> list[LinkRow]:
    rows = []
    for link in explanation.features.links:
        standing = standing_of(explanation, link.kind, link.id)
        state = "incriminated" if standing.incriminated else "not incriminated"
        if standing.HasField("decision"):
            state = decided_briefly(standing.decision)
        name = printable(f"{link.kind} {link.id}")
        rows.append(LinkRow(link, name, state, standing.incriminated))
    return rows


def without_overruled_features(explanation: pb.Explanation) -> pb.Explanation:
    """Leaves out the features behind the priors that decisions have replaced."""
    settled = [
        (each.kind, each.id)
        for each in explanation.standings
        if each.incriminated or each.HasField("decision")
    ]
    if not settled:
        return explanation
    kept = pb.Explanation()
    kept.CopyFrom(explanation)
    if explanation.verdict.decided:
        kept.ClearField("learned_prior")
    kept.ClearField("prior_features")
    features = explanation.prior_features
    kept.prior_features.extend(each for each in features if (each.kind, each.id) not in settled)
    return kept
