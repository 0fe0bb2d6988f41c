"""An explanation in sentences. The terminal and the pages both use these words."""

import math
from collections.abc import Sequence

from graphexp.common.formatting import (
    CERTAIN_LOG,
    NEGLIGIBLE_LOG_ODDS,
    capitalise,
    counted,
    format_log_odds,
    format_log_probability,
    format_probability,
    join_with_and,
    shorten,
)
from graphexp.v1 import audit_pb2 as pb

PROVISIONAL_NOTICE = (
    "Provisional: this review is newer than the snapshot. The graph does not keep it, so it has no "
    "effect on other answers."
)
UNSETTLED_NOTICE = (
    "Unsettled: the effects of recent events have not reached every review, so this belief may "
    "still move. Ask again in a moment."
)

TARGET_POSITION = 0
"""The target comes first among the nodes of a tree or a union."""
SECOND_CLASS = 1
"""Where there are two classes, figures are of this one. In a review network it is spam."""
TIE_TOLERANCE = 1e-9
"""Two classes are tied if their probabilities, or the logarithms of those, differ by less."""

# A major term changes the odds at least e-fold and is a tenth of all the evidence.
_MAJOR_LOG_ODDS = 1.0
_MAJOR_SHARE = 0.1
_MOST_NAMED_TERMS = 3


class Story:
    """The sentences about one explanation. Ids and class names in them are already printable.

    Attributes:
        classes: The names of the classes.
        favoured: The name of the class that positive log-odds favour.
        rival: The name of the class that negative log-odds favour.
        tree: The best tree.
        prior_term: The target's prior, as a term of the attribution.
        message_terms: The other terms, the largest first.
    """

    def __init__(self, explanation: pb.Explanation, info: pb.SnapshotInfo) -> None:
        self.explanation = explanation
        self.classes = [shorten(name) for name in info.classes]
        self.has_two_classes = len(self.classes) == 2
        self.favoured = self.classes[explanation.favoured_class]
        self.rival = self.classes[explanation.rival_class]
        self.tree = explanation.trees[0]
        self.target = self.tree.nodes[TARGET_POSITION]
        self.is_review = explanation.HasField("verdict")
        self.prior_term, *self.message_terms = explanation.attribution

    def short_verdict(self) -> str:
        """Returns the verdict in a word or two. A reviewer or a product gets an empty string."""
        if self.is_review:
            return "flagged" if self.explanation.verdict.flagged else "not flagged"
        if self.target.kind != "node":
            return ""
        if abs(self.explanation.log_odds) < TIE_TOLERANCE:
            return "undecided"
        return self.favoured if self.explanation.log_odds > 0 else self.rival

    def belief_text(self, class_index: int | None = None, digits: int = 3) -> str:
        """Returns the target's belief on the whole graph, by default in the favoured class."""
        if class_index is None:
            class_index = self.explanation.favoured_class
        other_log_beliefs = list(self.explanation.log_belief)
        log_belief = other_log_beliefs.pop(class_index)
        if all(other <= -CERTAIN_LOG for other in other_log_beliefs):
            return "1"
        return format_log_probability(log_belief, digits)

    def verdict(self) -> str:
        """Returns the opening sentence, which says what the detector concludes."""
        subject = capitalise(f"{self.target.kind} {shorten(self.target.id)}")
        if self.is_review:
            opening = f"{subject} is {self.short_verdict()}"
            if self.explanation.verdict.from_detector:
                opening += ", according to the detector's own verdict"
                return f"{opening}; {self._belief_against_threshold()}."
            return f"{opening}: {self._belief_against_threshold()}."
        if self.target.kind != "node":
            return f"{subject} has a {self.favoured} belief of {self.belief_text()}."
        top, runner_up = self.explanation.favoured_class, self.explanation.rival_class
        if self.explanation.log_odds < 0:
            top, runner_up = runner_up, top
        if abs(self.explanation.log_odds) < TIE_TOLERANCE:
            return (
                f"{subject} is undecided: {self.classes[top]} and {self.classes[runner_up]} both "
                f"have belief {self.belief_text()}."
            )
        return (
            f"{subject} is most likely {self.classes[top]}: its belief is {self.belief_text(top)}, "
            f"against {self.belief_text(runner_up)} for {self.classes[runner_up]}."
        )

    def reason(self) -> str:
        """Returns a sentence or two on what led to the verdict."""
        if not self._prior_is_certain():
            return self._review_reason() if self.is_review else self._node_reason()
        if 1 in self.target.prior:
            name = self.classes[list(self.target.prior).index(1)]
            return f"Its prior is certain that it is {name}, and no message can change that."
        return f"Its prior rules out {self.rival} for certain, and no message can change that."

    def omission_warning(self, view: pb.Tree | pb.Subgraph) -> str:
        """Warns if a tree or a union lacks a major message to the target. Otherwise it is empty."""
        if self._prior_is_certain():
            return ""
        shown = {(node.kind, node.id) for node in _neighbours_of_target(view)}
        # The attribution sums a hub's smaller messages into one term, the remainder.
        shown_from_remainder = len(shown - {(term.kind, term.id) for term in self.message_terms})
        names = []
        for term in self._major_message_terms():
            if (term.kind, term.id) in shown:
                continue
            if term.kind != "remainder" or not shown_from_remainder:
                names.append(_term_name(term))
            elif shown_from_remainder < term.count / 2:
                names.append(f"most of {_term_name(term)}")
        if not names:
            return ""
        if len(names) > _MOST_NAMED_TERMS:
            names[_MOST_NAMED_TERMS:] = [f"{len(names) - _MOST_NAMED_TERMS} more"]
        view_name = "union" if isinstance(view, pb.Subgraph) else "tree"
        return (
            f"This {view_name} leaves out strong evidence from {join_with_and(names)}. "
            "Read the attribution to see what moved the belief."
        )

    def threshold_reached(self) -> bool:
        """Whether the spam belief reaches the threshold, whatever the detector's own verdict."""
        verdict = self.explanation.verdict
        if verdict.from_detector:
            return self.explanation.belief[SECOND_CLASS] >= verdict.threshold
        return verdict.flagged

    def _prior_is_certain(self) -> bool:
        return abs(self.prior_term.log_odds) >= CERTAIN_LOG

    def _major_message_terms(self) -> list[pb.Term]:
        all_evidence = sum(abs(term.log_odds) for term in self.explanation.attribution)
        least_major = max(_MAJOR_LOG_ODDS, _MAJOR_SHARE * all_evidence)
        return [term for term in self.message_terms if abs(term.log_odds) >= least_major]

    def _belief_against_threshold(self) -> str:
        # Digits are added until a belief just beside the threshold no longer reads as equal to it.
        for digits in (3, 4, 5, 6):
            belief = self.belief_text(digits=digits)
            threshold = format_probability(
                self.explanation.verdict.threshold, certain=True, digits=digits
            )
            if belief != threshold:
                break
        side = "reaches" if self.threshold_reached() else "is below"
        return f"its spam belief, {belief}, {side} the threshold of {threshold}"

    def _review_reason(self) -> str:
        what_if, reached = self.explanation.what_if, self.threshold_reached()
        for_spam = [term for term in self.message_terms if term.log_odds >= NEGLIGIBLE_LOG_ODDS]
        for_genuine = [term for term in self.message_terms if term.log_odds <= -NEGLIGIBLE_LOG_ODDS]
        supporting, opposing = (for_spam, for_genuine) if reached else (for_genuine, for_spam)
        if what_if.prior_only.flagged == reached:
            clause = _messages_keep_the_side(supporting, opposing, reached=reached)
        else:
            movers = supporting or self.message_terms
            clause = _messages_change_the_side(movers, opposing, reached=reached)
        prior = format_probability(self.prior_term.probability)
        side = "reaches" if what_if.prior_only.flagged else "is below"
        text = f"Its own prior, {prior}, {side} the threshold{clause}."
        if what_if.without_other_reviews.flagged != reached:
            change = "fall below" if reached else "reach"
            text += (
                f" Without the account's other reviews, the belief would {change} the threshold."
            )
        return text

    def _node_reason(self) -> str:
        if abs(self.prior_term.log_odds) < NEGLIGIBLE_LOG_ODDS:
            text = f"Its prior favours neither {self.favoured} nor {self.rival}"
        else:
            text = f"Its prior {self._favours(self.prior_term.log_odds)}"
        if not self.message_terms:
            return f"{text}, and it has no neighbours."
        strongest = self.message_terms[0]
        total = math.fsum(term.log_odds for term in self.message_terms)
        if self.target.degree == 1:
            sender = f"{strongest.kind} {shorten(strongest.id)}"
            return f"{text}. Its only message, from {sender}, {self._favours(total)}."
        return (
            f"{text}. The sum of the messages from its {self.target.degree:,} neighbours "
            f"{self._favours(total)}; the strongest comes from {_term_name(strongest)}."
        )

    def _favours(self, log_odds: float) -> str:
        if abs(log_odds) < NEGLIGIBLE_LOG_ODDS:
            return "favours neither"
        name = self.favoured if log_odds > 0 else self.rival
        amount = format_log_odds(abs(log_odds)).removeprefix("+")
        return f"favours {name} by {amount} in log-odds"


def _neighbours_of_target(view: pb.Tree | pb.Subgraph) -> list[pb.Node]:
    if isinstance(view, pb.Tree):
        return [node for node in view.nodes if node.parent == TARGET_POSITION]
    neighbours = []
    for edge in view.edges:
        if edge.source == TARGET_POSITION:
            neighbours.append(view.nodes[edge.target])
        elif edge.target == TARGET_POSITION:
            neighbours.append(view.nodes[edge.source])
    return neighbours


def _messages_change_the_side(
    movers: Sequence[pb.Term], opposing: Sequence[pb.Term], *, reached: bool
) -> str:
    """Ends the sentence about a prior that lies on the other side of the threshold."""
    clause = f", but {_pull_the_belief(movers)} {'above' if reached else 'below'} the threshold"
    if opposing:
        clause += f", despite the opposite pull from {_term_names(opposing)}"
    return clause


def _messages_keep_the_side(
    supporting: Sequence[pb.Term], opposing: Sequence[pb.Term], *, reached: bool
) -> str:
    """Ends the sentence about a prior that lies on the same side of the threshold as the belief."""
    towards, away = ("spam", "genuine") if reached else ("genuine", "spam")
    clauses = []
    if supporting:
        clauses.append(f"{_pull_the_belief(supporting)} further towards {towards}")
    if opposing:
        names = _term_names(opposing, with_unit=not supporting)
        clauses.append(f"the pull towards {away} from {names} is too weak to change that")
    return f", and {'; '.join(clauses)}" if clauses else ""


def _pull_the_belief(terms: Sequence[pb.Term]) -> str:
    verb = "pulls" if len(terms) == 1 else "pull"
    return f"{_term_names(terms, with_unit=True)} {verb} the belief"


def _term_names(terms: Sequence[pb.Term], *, with_unit: bool = False) -> str:
    """With `with_unit`, the first figure says "in log-odds", as the first of a sentence should."""
    names = [
        _term_name(term, with_unit=with_unit and index == 0) for index, term in enumerate(terms)
    ]
    return join_with_and(names)


def _term_name(term: pb.Term, *, with_unit: bool = False) -> str:
    log_odds = format_log_odds(term.log_odds)
    if term.kind == "remainder":
        return f"the {counted(term.count, 'smaller message')} ({log_odds})"
    unit = " in log-odds" if with_unit else ""
    return f"{term.kind} {shorten(term.id)} ({log_odds}{unit})"
