"""An explanation in sentences. The terminal and the pages both tell it in these words."""

import math
from collections.abc import Sequence

from graphexp.common.formatting import (
    CERTAIN,
    capital,
    counted,
    listed,
    log_probability,
    probability,
    short,
    signed,
)
from graphexp.v1 import audit_pb2 as pb

PROVISIONAL = (
    "Provisional: this review is newer than the snapshot, whose messages were not updated for it."
)

# A major term changes the odds at least e-fold and is a tenth of all the evidence.
_MAJOR_LOG_ODDS = 1.0
_MAJOR_SHARE = 0.1
_NAMED_TERMS = 3
_NEGLIGIBLE = 0.005  # Prints as 0.00.


class Story:
    """Every text that comes from here is inert."""

    def __init__(self, explanation: pb.Explanation, info: pb.SnapshotInfo) -> None:
        self.explanation = explanation
        self.classes = [short(name) for name in info.classes]
        self.binary = len(self.classes) == 2
        self.favoured = self.classes[explanation.favoured_class]
        self.rival = self.classes[explanation.rival_class]
        self.tree = explanation.trees[0]
        self.target = self.tree.nodes[0]
        self.is_review = explanation.HasField("verdict")
        self.prior, *self.messages = explanation.attribution

    def outcome(self) -> str:
        """The verdict in a word or two; empty for a reviewer or a product, which get none."""
        if self.is_review:
            return "flagged" if self.explanation.verdict.flagged else "not flagged"
        if self.target.kind != "node":
            return ""
        if abs(self.explanation.log_odds) < 1e-9:
            return "undecided"
        return self.favoured if self.explanation.log_odds > 0 else self.rival

    def belief(self, index: int | None = None, digits: int = 3) -> str:
        """The target's on the whole graph, by default in the favoured class."""
        logs = self.explanation.log_belief
        index = self.explanation.favoured_class if index is None else index
        if all(log <= -CERTAIN for at, log in enumerate(logs) if at != index):
            return "1"
        return log_probability(logs[index], digits)

    def verdict(self) -> str:
        subject = capital(f"{self.target.kind} {short(self.target.id)}")
        if self.is_review:
            return f"{subject} is {self.outcome()}{self._against_threshold()}"
        if self.target.kind != "node":
            return f"{subject} has a {self.favoured} belief of {self.belief()}."
        first, second = self.explanation.favoured_class, self.explanation.rival_class
        if self.explanation.log_odds < 0:
            first, second = second, first
        top, other = self.classes[first], self.classes[second]
        if abs(self.explanation.log_odds) < 1e-9:
            return f"{subject} is undecided: {top} and {other} both have belief {self.belief()}."
        return (
            f"{subject} is most likely {top}: its belief is {self.belief(first)}, "
            f"against {self.belief(second)} for {other}."
        )

    def reason(self) -> str:
        if abs(self.prior.log_odds) >= CERTAIN:
            if 1 in self.target.prior:
                name = self.classes[list(self.target.prior).index(1)]
                return f"Its prior is certain that it is {name}, and no message can change that."
            return f"Its prior rules out {self.rival} for certain, and no message can change that."
        return self._review_reason() if self.is_review else self._node_reason()

    def omission(self, tree: pb.Tree | pb.Subgraph) -> str:
        """A warning if the target's major messages are not all in `tree`; else empty."""
        if abs(self.prior.log_odds) >= CERTAIN:
            return ""
        if isinstance(tree, pb.Subgraph):
            ends = [(edge.source, edge.target) for edge in tree.edges]
            senders = [tree.nodes[max(pair)] for pair in ends if 0 in pair]
        else:
            senders = [node for node in tree.nodes if node.parent == 0]
        inside = {(node.kind, node.id) for node in senders}
        unlisted = len(inside - {(term.kind, term.id) for term in self.messages})
        evidence = sum(abs(term.log_odds) for term in self.explanation.attribution)
        missing = [
            term
            for term in self.messages
            if abs(term.log_odds) >= max(_MAJOR_LOG_ODDS, _MAJOR_SHARE * evidence)
            and (term.kind, term.id) not in inside
            and (term.kind != "remainder" or term.count > 2 * unlisted)
        ]
        if not missing:
            return ""
        names = [
            f"{'most of ' if term.kind == 'remainder' and unlisted else ''}{_named(term)}"
            for term in missing[:_NAMED_TERMS]
        ]
        if more := len(missing) - len(names):
            names.append(f"{more} more")
        return (
            f"This {'union' if isinstance(tree, pb.Subgraph) else 'tree'} leaves out "
            f"{'a major term' if len(missing) == 1 else 'major terms'}: {listed(names)}. "
            "Read the attribution for what moved the belief."
        )

    def threshold_reached(self) -> bool:
        verdict = self.explanation.verdict
        if verdict.from_detector:
            return self.explanation.belief[1] >= verdict.threshold
        return verdict.flagged

    def _against_threshold(self) -> str:
        verdict = self.explanation.verdict
        # Enough digits that a belief just beside the threshold does not read as equal to it.
        for digits in (3, 4, 5, 6):
            belief = self.belief(digits=digits)
            threshold = probability(verdict.threshold, certain=True, digits=digits)
            if belief != threshold:
                break
        side = "reaches" if self.threshold_reached() else "is below"
        link = " by the detector's own verdict; " if verdict.from_detector else ": "
        return f"{link}its spam belief, {belief}, {side} the threshold of {threshold}."

    def _review_reason(self) -> str:
        what_if, reached = self.explanation.what_if, self.threshold_reached()
        sign, towards, away = (1, "spam", "genuine") if reached else (-1, "genuine", "spam")
        along = [term for term in self.messages if sign * term.log_odds >= _NEGLIGIBLE]
        against = [term for term in self.messages if sign * term.log_odds <= -_NEGLIGIBLE]
        side = "reaches" if what_if.prior_only.flagged else "is below"
        text = f"Its own prior, {probability(self.prior.probability)}, {side} the threshold"
        if what_if.prior_only.flagged != reached:
            text += f", but {_pull(along or self.messages)} it {'over' if reached else 'under'}"
            text += f", against {listed(list(map(_named, against)))}." if against else "."
        else:
            text += f", and {_pull(along)} it further towards {towards}" if along else ""
            names = listed(list(map(_named, against))) if along else _introduced(against)
            weak = f"the pull towards {away} from {names} is too weak to change that"
            text += f"{'; ' if along else ', and '}{weak}." if against else "."
        if what_if.without_other_reviews.flagged != reached:
            fate = "fall below" if reached else "reach"
            text += f" Without the account's other reviews it would {fate} the threshold."
        return text

    def _node_reason(self) -> str:
        if abs(self.prior.log_odds) < _NEGLIGIBLE:
            text = f"Its prior favours neither {self.favoured} nor {self.rival}"
        else:
            text = f"Its prior {self._favours(self.prior.log_odds)}"
        if not self.messages:
            return f"{text}, and it has no neighbours."
        total = math.fsum(term.log_odds for term in self.messages)
        if self.target.degree == 1:
            sender = f"{self.messages[0].kind} {short(self.messages[0].id)}"
            return f"{text}. Its only message, from {sender}, {self._favours(total)}."
        return (
            f"{text}. The sum of its {self.target.degree:,} messages {self._favours(total)}; "
            f"the strongest comes from {_named(self.messages[0])}."
        )

    def _favours(self, log_odds: float) -> str:
        if abs(log_odds) < _NEGLIGIBLE:
            return "favours neither"
        name = self.favoured if log_odds > 0 else self.rival
        return f"favours {name} by {signed(abs(log_odds))[1:]} in log-odds"


def _named(term: pb.Term, unit: str = "") -> str:
    if term.kind == "remainder":
        return f"the {counted(term.count, 'smaller message')} ({signed(term.log_odds)})"
    return f"{term.kind} {short(term.id)} ({signed(term.log_odds)}{unit})"


def _introduced(terms: Sequence[pb.Term]) -> str:
    """The first figure of a sentence carries the unit."""
    return listed([_named(term, "" if at else " in log-odds") for at, term in enumerate(terms)])


def _pull(terms: Sequence[pb.Term]) -> str:
    return f"{_introduced(terms)} {'pulls' if len(terms) == 1 else 'pull'}"
