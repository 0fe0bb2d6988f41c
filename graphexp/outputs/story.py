"""An explanation in sentences. The terminal and the pages both use these words."""

import math

from graphexp.common.formatting import (
    CERTAIN_LOG,
    NEGLIGIBLE_LOG_ODDS,
    account_group,
    capitalise,
    counted,
    format_log_odds,
    format_log_probability,
    format_probability,
    join_with_and,
    shorten,
)
from graphexp.outputs.reasons import Reason, is_unusual, reasons_of, rough_percent
from graphexp.v1 import audit_pb2 as pb

_PROVISIONAL_NOTICE = (
    "Provisional: this review is newer than the snapshot. The graph does not keep it, so it has no "
    "effect on other answers."
)
_UNSETTLED_NOTICE = (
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
        has_leads: Whether the terms are compared with a typical review's.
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
        self.has_leads = explanation.HasField("typical_log_odds")
        self._lists_unconverged_nodes = info.unconverged_nodes > 0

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
        """Returns the opening sentence, which says what the detector concludes, and mainly why."""
        subject = capitalise(f"{self.target.kind} {shorten(self.target.id)}")
        if self.is_review:
            return self._review_verdict(f"{subject} is {self.short_verdict()}")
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
        """Returns a few sentences on what led to the verdict."""
        sentences = [self._standing()] if self.is_review else []
        if self._prior_is_certain():
            sentences.append(self._certain_reason())
        elif self.has_leads:
            sentences += self._review_reasons()
        else:
            sentences.append(self._node_reason())
        return " ".join(sentences)

    def notices(self) -> list[str]:
        """Returns what a reader must know before relying on this answer."""
        notices = []
        if self.explanation.provisional:
            notices.append(_PROVISIONAL_NOTICE)
        if self.explanation.unsettled:
            notices.append(_UNSETTLED_NOTICE)
        if self._lists_unconverged_nodes:
            is_among = "is" if self.explanation.unconverged else "is not"
            notices.append(f"This {self.target.kind} {is_among} among the nodes in the warning.")
        return notices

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
                names.append(_lead_name(term) if self.has_leads else _term_name(term))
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

    def threshold_log_odds(self) -> float | None:
        """Returns None if there is no threshold, or if it is 0 or 1."""
        threshold = self.explanation.verdict.threshold
        if self.is_review and 0 < threshold < 1:
            return math.log(threshold / (1 - threshold))
        return None

    def _prior_is_certain(self) -> bool:
        return abs(self.prior_term.log_odds) >= CERTAIN_LOG

    def _major_message_terms(self) -> list[pb.Term]:
        """A review's message is major by its lead, since every review gets the usual ones."""

        def size(term: pb.Term) -> float:
            if not self.has_leads:
                return abs(term.log_odds)
            return abs(term.versus_typical) if is_unusual(term) else 0

        all_evidence = sum(map(size, self.explanation.attribution))
        least_major = max(_MAJOR_LOG_ODDS, _MAJOR_SHARE * all_evidence)
        return [term for term in self.message_terms if size(term) >= least_major]

    def _review_verdict(self, opening: str) -> str:
        if not self.explanation.verdict.from_detector:
            return f"{opening}{self._main_reason()}."
        opening += ", according to the detector's own verdict"
        if self.threshold_reached() != self.explanation.verdict.flagged:
            return f"{opening}. Our belief disagrees, so what follows is not the detector's reason."
        return f"{opening}. Our belief agrees{self._main_reason()}."

    def _main_reason(self) -> str:
        """Ends the opening sentence."""
        if self._prior_is_certain() or not self.has_leads:
            return ""
        supporting, opposing = self._reasons_by_side()
        if supporting and self._are_decisive(supporting):
            return f", mainly because {supporting[0].gist}"
        # Even a history that is thinner than usual can be all that keeps a review from a flag.
        if not self.threshold_reached() and self.explanation.what_if.without_other_reviews.flagged:
            return ", mainly because its account's history vouches for it"
        if opposing:
            return f", although {opposing[0].as_concession}"
        return ", and little sets it apart from a typical review"

    def _are_decisive(self, supporting: list[Reason]) -> bool:
        """Whether these reasons outweigh the others, or the verdict would turn without them."""
        explanation = self.explanation
        lead = math.fsum(reason.term.versus_typical for reason in supporting)
        if lead * (explanation.log_odds - explanation.typical_log_odds) > 0:
            return True
        threshold = self.threshold_log_odds()
        return threshold is not None and abs(lead) > abs(explanation.log_odds - threshold)

    def _reasons_by_side(self) -> tuple[list[Reason], list[Reason]]:
        """Returns the reasons for the belief's side of the threshold, and those for the other."""
        reached = self.threshold_reached()
        supporting = reasons_of(self.explanation, against=reached)
        return supporting, reasons_of(self.explanation, against=not reached)

    def _standing(self) -> str:
        """Returns a sentence on a review's belief: beside the threshold, and among all reviews."""
        # Digits are added until a belief just beside the threshold no longer reads as equal to it.
        for digits in (3, 4, 5, 6):
            belief = self.belief_text(digits=digits)
            threshold = format_probability(
                self.explanation.verdict.threshold, certain=True, digits=digits
            )
            if belief != threshold:
                break
        side = "reaches" if self.threshold_reached() else "is below"
        text = f"Its spam belief, {belief}, {side} the threshold of {threshold}"
        if least := self.explanation.verdict.min_reviewer_degree:
            text += f" for {account_group(least, self.explanation.verdict.max_reviewer_degree)}"
        if not self.has_leads:
            return f"{text}."
        rank = self.explanation.rank
        if rank <= 0.5:
            return f"{text}, and ranks in the top {rough_percent(rank)} of all reviews."
        return f"{text}; {rough_percent(rank)} of all reviews have one at least as high."

    def _review_reasons(self) -> list[str]:
        reached = self.threshold_reached()
        supporting, opposing = self._reasons_by_side()
        sentences = [
            reason.sentence(with_unit=place == 0) for place, reason in enumerate(supporting)
        ]
        if self.explanation.what_if.without_other_reviews.flagged != reached:
            change = "fall below" if reached else "reach"
            sentences.append(
                f"Without the account's other reviews, the belief would {change} the threshold."
            )
        turn = ("in its favour, " if reached else "against it, ") if sentences else ""
        if opposing:
            sentences.append(opposing[0].sentence(opening=turn, with_unit=not supporting))
        return sentences + [reason.sentence() for reason in opposing[1:]]

    def _certain_reason(self) -> str:
        if 1 in self.target.prior:
            name = self.classes[list(self.target.prior).index(1)]
            return f"Its prior is certain that it is {name}, and no message can change that."
        return f"Its prior rules out {self.rival} for certain, and no message can change that."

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


def _lead_name(term: pb.Term) -> str:
    lead = format_log_odds(term.versus_typical)
    return f"{term.kind} {shorten(term.id)} ({lead} beside a typical review)"


def _term_name(term: pb.Term) -> str:
    log_odds = format_log_odds(term.log_odds)
    if term.kind == "remainder":
        return f"the {counted(term.count, 'smaller message')} ({log_odds})"
    return f"{term.kind} {shorten(term.id)} ({log_odds})"
