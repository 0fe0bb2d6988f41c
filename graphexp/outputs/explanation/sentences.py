"""An explanation in sentences. The terminal and the pages both use these words."""

import math
from collections.abc import Mapping

from graphexp.common.events import NAMED_KINDS
from graphexp.common.feature_words import age_note
from graphexp.common.formatting import (
    CERTAIN_LOG,
    NEGLIGIBLE_LOG_ODDS,
    account_group,
    capitalise,
    counted,
    format_belief,
    format_log_odds,
    format_probability,
    format_threshold,
    join_with_and,
    printable,
    shorten,
    told_apart,
)
from graphexp.common.rating_words import details_text
from graphexp.common.terms import link_noun
from graphexp.common.tolerances import SAME_BELIEF, TIE_TOLERANCE
from graphexp.outputs.explanation.reasons import (
    compared_terms,
    is_unusual,
    reasons_of,
    rough_percent,
)
from graphexp.outputs.explanation.standings import standing_of, without_overruled_features
from graphexp.v1 import audit_pb2 as pb

_PROVISIONAL_NOTICE = (
    "Provisional: this review is newer than the snapshot. The graph does not keep it, so it has no "
    "effect on other answers."
)
_UNSETTLED_NOTICE = (
    "Unsettled: the effects of recent events have not reached every review, so this belief may "
    "still move. Ask again in a moment."
)

Details = Mapping[str, pb.ReviewDetails]
"""The ratings, times and labels of reviews, by id."""

TARGET_POSITION = 0
"""The target comes first among the nodes of a tree or a union."""
SECOND_CLASS = 1
"""In a review network, this is spam."""

# A major term changes the odds at least e-fold and is a tenth of all the evidence.
_MAJOR_LOG_ODDS = 1.0
_MAJOR_SHARE = 0.1
_MOST_NAMED_TERMS = 3
_THRESHOLD_ROUNDING = 1e-12  # As in the verdicts: a belief this close to the threshold reaches it.


class Story:
    """The sentences about one explanation. Ids and class names in them are already printable.

    Attributes:
        explanation: The explanation. Outside a review network, it favours the node's top class.
        classes: The names of the classes.
        favoured: The name of the class that positive log-odds favour.
        rival: The name of the class that negative log-odds favour.
        favours_spam: Whether the favoured class is spam. In other graphs no class is the bad one.
        tree: The best tree.
        prior_term: The target's prior, as a term of the attribution.
        message_terms: The other terms, the largest first.
        has_leads: Whether the terms are compared with a typical review's.
        is_centred: Whether a typical neighbour passes nothing.
        standing: What decisions have made of the target. It may be empty.
        switches: The kinds of link that pass nothing until decisions count against them, each
            with the log-odds that it then adds.
        feature_note: Says which features behind the priors are out of date. It may be empty.
    """

    def __init__(
        self, explanation: pb.Explanation, info: pb.SnapshotInfo, details: Details | None = None
    ) -> None:
        self._details = details or {}
        self.tree = explanation.trees[0]
        self.target = self.tree.nodes[TARGET_POSITION]
        self.favours_spam = self.target.kind != "node"
        if not self.favours_spam and explanation.log_odds <= -TIE_TOLERANCE:
            explanation = _with_classes_swapped(explanation)
        self.explanation = explanation = without_overruled_features(explanation)
        self.classes = [shorten(name) for name in info.classes]
        self.has_two_classes = len(self.classes) == 2
        self.favoured = self.classes[explanation.favoured_class]
        self.rival = self.classes[explanation.rival_class]
        self.is_review = explanation.HasField("verdict")
        self.prior_term, *self.message_terms = explanation.attribution
        self.has_leads = bool(compared_terms(explanation))
        has_later_events = explanation.position > info.position
        self.feature_note = age_note(explanation, has_later_events=has_later_events)
        self.standing = standing_of(explanation, self.target.kind, self.target.id)
        self.switches = _switches(info) if self.favours_spam else {}
        self.is_centred = info.centred
        self._ranked = "the undecided reviews" if info.decisions else "all reviews"
        self._lists_unconverged_nodes = info.unconverged_nodes > 0

    def details_of(self, node: pb.Node) -> list[str]:
        """Returns what is known of a review's rating, its date and its label."""
        is_fresh = self.explanation.provisional and node.id == self.target.id
        if node.kind != "review" or is_fresh or node.id not in self._details:
            return []
        return details_text(self._details[node.id])

    def short_verdict(self) -> str:
        """Returns the verdict in a word or two. A node that reviews link to has none."""
        if self.is_review:
            return "flagged" if self.explanation.verdict.flagged else "not flagged"
        if self.favours_spam:
            return ""
        return "undecided" if self.explanation.log_odds < TIE_TOLERANCE else self.favoured

    def belief_text(self, class_index: int | None = None, digits: int = 3) -> str:
        """Returns the target's belief on the whole graph, by default in the favoured class."""
        if class_index is None:
            class_index = self.explanation.favoured_class
        others = list(self.explanation.log_belief)
        return format_belief(others.pop(class_index), max(others), digits)

    def verdict(self) -> str:
        """Returns the opening, which says what the detector concludes, and mainly why."""
        if self.explanation.reason:
            return printable(self.explanation.reason)
        # An earlier release made this explanation.
        subject, verdict = capitalise(_name(self.target)), self.short_verdict()
        if self.explanation.verdict.from_detector:
            return f"{subject} is {verdict} by the detector's own verdict. Our belief follows."
        if self.is_review:
            return f"{subject} is {verdict}."
        return f"{subject} has a {self.favoured} belief of {self.belief_text()}."

    def reason(self) -> str:
        """Returns a few sentences on what led to the verdict."""
        if self.explanation.verdict.decided:
            return (
                "The decision settles its verdict under any threshold, whatever the messages say."
            )
        if self.target.kind in self.switches:
            return self._switch_reason()
        sentences = [self._beside_threshold()] if self.is_review else []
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
            kind = printable(self.target.kind)
            is_among = "is" if self.explanation.unconverged else "is not"
            notices.append(f"This {kind} {is_among} among the nodes in the warning.")
        return notices

    def omission_warning(self, view: pb.Tree | pb.Subgraph) -> str:
        """Warns if a tree or a union lacks a major message to the target. Otherwise it is empty."""
        if self._prior_is_certain() or self.target.kind in self.switches:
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
            least = verdict.threshold * (1 - _THRESHOLD_ROUNDING)
            return self.explanation.belief[SECOND_CLASS] >= least
        return verdict.flagged

    def crosses_threshold(self, outcome: pb.Outcome) -> bool:
        """Whether a what-if belief and the real one lie on different sides of the threshold."""
        is_same = abs(outcome.log_odds - self.explanation.log_odds) < SAME_BELIEF
        return not is_same and outcome.flagged != self.threshold_reached()

    def history_counts_twice(self) -> bool:
        """Whether an account's other reviews also set the threshold or the prior.

        A what-if result leaves those as they are, so it is not what the detector would then say.
        """
        is_by_group = self.explanation.verdict.min_reviewer_degree > 0
        return is_by_group or self.explanation.HasField("learned_prior")

    def history_name(self) -> str:
        """Names what the what-if result `without_other_reviews` leaves out."""
        reviews = "the account's other reviews"
        return f"the messages of {reviews}" if self.history_counts_twice() else reviews

    def links_name(self) -> str:
        """Names what the what-if result `without_links` leaves out."""
        kinds = [term.kind for term in self.message_terms if term.kind not in NAMED_KINDS]
        if "remainder" in kinds:
            return "its further links"
        return f"its {join_with_and(sorted(map(link_noun, kinds)))}"

    def threshold_log_odds(self) -> float | None:
        """Returns None if there is no threshold, or if it is 0 or 1."""
        threshold = self.explanation.verdict.threshold
        if self.is_review and 0 < threshold < 1:
            return math.log(threshold / (1 - threshold))
        return None

    def _prior_is_certain(self) -> bool:
        return abs(self.prior_term.log_odds) >= CERTAIN_LOG

    def _major_message_terms(self) -> list[pb.Term]:
        """A review's message is major by its lead, since every review gets the usual ones.

        One that says nothing never is: a tree loses nothing by leaving it out.
        """

        def size(term: pb.Term) -> float:
            if not self.has_leads:
                return abs(term.log_odds)
            return abs(term.versus_typical) if is_unusual(term) else 0

        all_evidence = sum(map(size, self.explanation.attribution))
        least_major = max(_MAJOR_LOG_ODDS, _MAJOR_SHARE * all_evidence)
        sent = (term for term in self.message_terms if abs(term.log_odds) >= NEGLIGIBLE_LOG_ODDS)
        return [term for term in sent if size(term) >= least_major]

    def _history_decides(self) -> bool:
        """Whether the messages of the account's other reviews set the side of the threshold."""
        has_history = self.explanation.features.reviewer_degree > 1
        return has_history and self.crosses_threshold(
            self.explanation.what_if.without_other_reviews
        )

    def _beside_threshold(self) -> str:
        """Returns a sentence on a review's belief: beside the threshold, and among all reviews."""
        belief, rounded = told_apart(
            lambda digits: self.belief_text(digits=digits),
            lambda digits: format_probability(
                self.explanation.verdict.threshold, certain=True, digits=digits
            ),
        )
        if belief == rounded:  # Rounded, it could seem to lie on the other side.
            belief = format_threshold(self.explanation.belief[SECOND_CLASS])
        threshold = format_threshold(self.explanation.verdict.threshold)
        side = "reaches" if self.threshold_reached() else "is below"
        text = f"Its spam belief, {belief}, {side} the threshold of {threshold}"
        if least := self.explanation.verdict.min_reviewer_degree:
            text += f" for {account_group(least, self.explanation.verdict.max_reviewer_degree)}"
        if not self.has_leads:
            return f"{text}."
        rank = self.explanation.rank
        if rank <= 0.5:
            return f"{text}, and ranks in the top {rough_percent(rank)} of {self._ranked}."
        return f"{text}; {rough_percent(rank)} of {self._ranked} have one at least as high."

    def _review_reasons(self) -> list[str]:
        reached = self.threshold_reached()
        supporting = reasons_of(self.explanation, against=reached, is_centred=self.is_centred)
        opposing = reasons_of(self.explanation, against=not reached, is_centred=self.is_centred)
        sentences = [
            reason.sentence(with_unit=place == 0) for place, reason in enumerate(supporting)
        ]
        change, what_if = "fall below" if reached else "reach", self.explanation.what_if
        if what_if.HasField("without_links") and self.crosses_threshold(what_if.without_links):
            sentences.append(
                f"Without {self.links_name()}, the belief would {change} the threshold."
            )
        if self._history_decides():
            which = "this" if self.explanation.verdict.min_reviewer_degree else "the"
            sentences.append(
                f"Without {self.history_name()}, the belief would {change} {which} threshold."
            )
        turn = ("in its favour, " if reached else "against it, ") if sentences else ""
        if opposing:
            sentences.append(opposing[0].sentence(opening=turn, with_unit=not supporting))
        return sentences + [reason.sentence() for reason in opposing[1:]]

    def _switch_reason(self) -> str:
        lift = format_log_odds(self.switches[self.target.kind])
        if self.target.prior[SECOND_CLASS] == 1:
            reviews = counted(self.target.degree, "review")
            return f"So it adds {lift} in log-odds to each review that has it: now {reviews}."
        return (
            "It passes little or nothing to its reviews. If decisions counted against it, it "
            f"would add {lift} in log-odds to each."
        )

    def _certain_reason(self) -> str:
        if self.standing.HasField("decision"):
            return "The decision makes its prior certain, and no message can change that."
        if 1 in self.target.prior:
            name = self.classes[list(self.target.prior).index(1)]
            return f"Its prior is certain that it is {name}, and no message can change that."
        return f"Its prior rules out {self.rival} for certain, and no message can change that."

    def _node_reason(self) -> str:
        if abs(self.prior_term.log_odds) < TIE_TOLERANCE:
            text = f"Its prior favours neither {self.favoured} nor {self.rival}"
        else:
            text = f"Its prior {self._favours(self.prior_term.log_odds)}"
        if not self.message_terms:
            return f"{text}, and it has no neighbours."
        strongest = self.message_terms[0]
        total = math.fsum(term.log_odds for term in self.message_terms)
        if self.target.degree == 1:
            return f"{text}. Its only message, from {_name(strongest)}, {self._favours(total)}."
        text += f". The sum of the messages from its {self.target.degree:,} neighbours"
        if abs(strongest.log_odds) < NEGLIGIBLE_LOG_ODDS:
            return f"{text} {self._favours(total)}."
        return f"{text} {self._favours(total)}; the strongest comes from {_term_name(strongest)}."

    def _favours(self, log_odds: float) -> str:
        if abs(log_odds) < NEGLIGIBLE_LOG_ODDS:
            return "favours neither" if abs(log_odds) < TIE_TOLERANCE else "is almost even"
        name = self.favoured if log_odds > 0 else self.rival
        amount = format_log_odds(abs(log_odds)).removeprefix("+")
        return f"favours {name} by {amount} in log-odds"


def probability_of(log_odds: float) -> float:
    """Returns 1 / (1 + exp(-log_odds)), in a form that cannot overflow."""
    return math.exp(min(log_odds, 0)) / (1 + math.exp(-abs(log_odds)))


def _switches(info: pb.SnapshotInfo) -> dict[str, float]:
    """Returns by kind what a link of spam adds, for the kinds whose genuine links pass nothing."""
    lifts = {}
    for potential in info.potentials:
        both_genuine, only_link_spam, only_review_spam, both_spam = potential.values
        if both_genuine == only_review_spam and 0 < only_link_spam < both_spam:
            lifts[potential.edge_type] = math.log(both_spam / only_link_spam)
    return lifts


def _with_classes_swapped(explanation: pb.Explanation) -> pb.Explanation:
    """Returns a copy whose log-odds favour the rival class. The target must be no review."""
    swapped = pb.Explanation()
    swapped.CopyFrom(explanation)
    swapped.favoured_class = explanation.rival_class
    swapped.rival_class = explanation.favoured_class
    swapped.log_odds = -explanation.log_odds
    for term in swapped.attribution:
        term.log_odds = -term.log_odds
        term.probability = probability_of(term.log_odds)
    return swapped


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


def _name(node: pb.Node | pb.Term) -> str:
    return f"{printable(node.kind)} {shorten(node.id)}"


def _lead_name(term: pb.Term) -> str:
    lead = format_log_odds(term.versus_typical)
    return f"{_name(term)} ({lead} beside a typical review)"


def _term_name(term: pb.Term) -> str:
    log_odds = format_log_odds(term.log_odds)
    if term.kind == "remainder":
        return f"the {counted(term.count, 'smaller message')} ({log_odds})"
    return f"{_name(term)} ({log_odds})"
