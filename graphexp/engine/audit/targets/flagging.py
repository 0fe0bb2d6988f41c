"""The rule by which an audit decides whether a review, or a node, is flagged."""

from functools import cached_property

import numpy as np

from graphexp.common.audit_options import AuditOptions
from graphexp.common.detectors import GRAPH, OWN
from graphexp.common.formatting import (
    account_groups,
    counted,
    format_threshold,
    format_top_share,
    join_with_and,
)
from graphexp.common.nouns import Nouns
from graphexp.common.options import check_probability
from graphexp.engine.audit.blockwise import Derived, audit_space, count_of
from graphexp.engine.audit.targets.verdicts import (
    Verdicts,
    check_detector,
    default_detector,
    served_threshold,
)
from graphexp.engine.detector.threshold import DEFAULT_TOP, Thresholds, log_cutoff, top_threshold
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Floats, Indices, Ints
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError, quoted

ABOVE_A_HALF = 0.5 + 2.5e-10
"""The default threshold for nodes. Below it, a node's two classes count as tied."""

_MOST_LISTED_CLASSES = 12
_TIED_LOG_BELIEFS = 1e-9


class Flagging:
    """Whose verdicts an audit is about: those of the beliefs, or of another detector.

    Attributes:
        positive: The class that is looked for. None in a graph without reviews if the options name
            no class; nothing is flagged then.
        detector: The name of the one that is audited.
        verdicts: That one's, unless it is the graph.
        has_own_verdicts: Whether there are any.
        score_decides: Whether they all follow from its scores.
        own_scores: Each review's score, with -inf where it has none; None if no review has one.
        score_threshold: The score from which a review is flagged, if that decides.
        covers_only_flags: Whether the audit sees no review that was passed, and so no miss.
        detector_decides: Whether the thresholds of the snapshot's detector file apply.
        threshold: The belief in the positive class from which the beliefs flag; 0 without one.
        thresholds: The same for each group of accounts, which only a detector file tells apart.
    """

    def __init__(
        self, snapshot: Snapshot, options: AuditOptions, threshold: float | None = None
    ) -> None:
        """A queued audit passes the `threshold` that it was planned with."""
        self.snapshot, self.options = snapshot, options
        self.positive = _positive_class(snapshot, options)
        self.nouns = Nouns.of("" if snapshot.is_review_network else options.positive or "")
        self.detector = options.of or default_detector(snapshot)
        self.verdicts = verdicts = self._read_verdicts()
        self.has_own_verdicts = verdicts is not None
        self.score_decides = verdicts is not None and not verdicts.gives_verdicts
        self.own_scores = verdicts.scores if verdicts else None
        self.score_threshold = verdicts.threshold if verdicts and self.score_decides else None
        self.covers_only_flags = options.flagged_only or bool(verdicts and verdicts.are_only_flags)
        has_rule = options.threshold is not None or options.top is not None
        self.detector_decides = snapshot.detector.is_tuned and not has_rule
        if options.threshold is not None and not self.score_decides:
            check_probability("threshold", options.threshold)
        self.threshold = self._choose_threshold() if threshold is None else threshold
        single = Thresholds.single(self.threshold)
        self.thresholds = snapshot.detector.thresholds if self.detector_decides else single

    def _read_verdicts(self) -> Verdicts | None:
        snapshot, options = self.snapshot, self.options
        if not snapshot.is_review_network and (options.of or options.against):
            raise InputError("Only a review network has other detectors. Leave out of and against.")
        for name in (self.detector, options.against or GRAPH):
            check_detector(snapshot, name)
        if options.against == self.detector:
            raise InputError(
                f"The audit is of {quoted(self.detector)} already. Compare it with another."
            )
        if self.detector == GRAPH:
            return None
        with audit_space(snapshot):
            return Verdicts.in_snapshot(snapshot, self.detector, options.threshold, options.top)

    @cached_property
    def rival(self) -> Verdicts | None:
        """Those of the detector to compare with, unless it is the graph.

        A top share holds for both detectors. A threshold is on the audited one's scale alone.
        """
        against = self.options.against or GRAPH
        if against == GRAPH:
            return None
        with audit_space(self.snapshot):
            return Verdicts.in_snapshot(self.snapshot, against, top=self.options.top)

    def _choose_threshold(self) -> float:
        snapshot, top = self.snapshot, self.options.top
        if self.positive is None:
            return 0.0
        if self.options.threshold is not None:
            if not self.score_decides:
                return float(self.options.threshold)
            flag_count, node_count = self._count_flags()
            top = max(flag_count, 1) / max(node_count, 1)  # The beliefs get as many flags.
        if top is None or (top == DEFAULT_TOP and snapshot.threshold and self._is_set_by_build):
            return ABOVE_A_HALF if snapshot.threshold is None else snapshot.threshold
        with audit_space(snapshot):
            beliefs = scratch.by_blocks(
                lambda nodes: np.exp(self.log_beliefs(nodes)), self._scored_nodes()
            )
            return top_threshold(beliefs, top)

    @property
    def top_share(self) -> float | None:
        """The share of the targets that the threshold is set to flag, if it is set that way.

        A live graph keeps its threshold while reviews come and go, so it flags no set share.
        """
        if self.options.threshold is not None or self.options.top:
            return self.options.top
        if self.snapshot.position and served_threshold(self.snapshot, self.detector) is not None:
            return None
        return DEFAULT_TOP if self._is_set_by_build or self.score_decides else None

    @property
    def _is_set_by_build(self) -> bool:
        """Whether the snapshot's own threshold is the one that flags its top tenth."""
        snapshot = self.snapshot
        return snapshot.is_review_network and not (snapshot.position or snapshot.detector.is_tuned)

    def log_beliefs(self, nodes: Indices) -> Floats:
        """A review's is without its own decision or any later one: those are no catch."""
        if self.snapshot.is_review_network:
            return self.snapshot.fair_log_beliefs[nodes]
        return self.snapshot.log_beliefs[nodes, self.positive]

    def scores(self, nodes: Indices) -> Floats:
        """Returns what the nodes are ranked by: the detector_score, or else the log-belief."""
        return self.log_beliefs(nodes) if self.own_scores is None else self.own_scores.take(nodes)

    def log_cutoffs(self, nodes: Indices) -> Floats | float:
        """Returns the log-belief from which each of the nodes is flagged, or all of them are."""
        if self.thresholds.are_by_group:
            return self.snapshot.log_cutoffs(nodes)
        return log_cutoff(self.threshold)

    def reach_threshold(self, nodes: Indices) -> Flags:
        """Returns the verdicts that the beliefs give, whatever the user's own detector says."""
        return self.log_beliefs(nodes) >= self.log_cutoffs(nodes)

    def are_flagged(self, nodes: Indices) -> Flags:
        """Returns each target's verdict. The detector's own verdicts overrule the beliefs."""
        if self.verdicts is not None:
            return self.verdicts.flagged.take(nodes)
        return self.reach_threshold(nodes)

    def are_scored(self, nodes: Indices) -> Flags:
        """Returns whether the audited detector has said anything of each of the nodes."""
        if self.verdicts is None:
            return np.ones(len(nodes), np.bool_)
        return self.verdicts.is_scored.take(nodes)

    def describe(self) -> str:
        """Says how the audit's targets were flagged, or how its nodes got their predictions."""
        if self.positive is None:
            return "A node is predicted to have the class with the highest belief."
        if self.verdicts is not None and not self.score_decides:
            return self._describe_verdicts(self.verdicts)
        nouns = self.nouns
        measure, bound = f"{nouns.positive} belief", f"at least {_thresholds_text(self.thresholds)}"
        if self.score_threshold is not None:
            measure = "detector_score"
            if self.detector != OWN:
                measure = f"score from {quoted(self.detector)}"
            bound = f"at least {format_threshold(self.score_threshold)}"
        elif self.threshold == ABOVE_A_HALF:
            bound = f"above a half, that is {bound}"
        rule = f"A {nouns.target} is flagged when its {measure} is {bound}.{self._describe_reach()}"
        if self.snapshot.has_had_decisions and not self.has_own_verdicts:
            rule += " That belief is without the review's own decision, and any that came after it."
        return rule

    def _describe_verdicts(self, verdicts: Verdicts) -> str:
        rule = f"The verdicts are those of the detector {quoted(self.detector)}."
        if self.detector == OWN:
            rule = "The detector's own flagged column decides which reviews are flagged."
        if verdicts.threshold is not None:
            least = format_threshold(verdicts.threshold)
            rule += f" A review with a score and no verdict is flagged from {least} on."
        return (
            f"{rule} The threshold, {format_threshold(self.threshold)}, is used only for the "
            "figures about our beliefs."
        )

    def _describe_reach(self) -> str:
        share, position = self.top_share, self.snapshot.position
        detector = self.snapshot.detector
        overruled = ""
        if detector.is_tuned and not (self.detector_decides or self.score_decides):
            overruled = " This audit sets the detector's own thresholds aside."
        if self.options.threshold is not None or not (share or position or detector.is_tuned):
            return overruled
        flag_count, node_count = self._count_flags()
        flags = f"it flags {flag_count:,} of {counted(node_count, self.nouns.target)}"
        if self.detector_decides and not self.score_decides:
            return f" That is the rule of the detector {quoted(detector.name)}; {flags}."
        if share is None:
            whose = "last build's" if self.score_decides else "live graph's"
            return f" That is the {whose} threshold; at position {position} {flags}."
        top = format_top_share(share)
        return f" That threshold is set to flag the {top}; counting ties, {flags}.{overruled}"

    def _count_flags(self) -> tuple[int, int]:
        """Returns how many of the scored nodes are flagged, and how many there are."""
        if self.verdicts is not None:
            return count_of(self.verdicts.flagged), count_of(self.verdicts.is_scored)
        with audit_space(self.snapshot):
            nodes = self._scored_nodes()
        return count_of(Derived(self.are_flagged, nodes)), len(nodes)

    def _scored_nodes(self) -> Indices:
        """The nodes that a top share is a share of."""
        nodes = self.snapshot.default_targets()
        return nodes if len(nodes) else self.snapshot.scored_nodes()


def predicted_classes(log_beliefs: Floats) -> Ints:
    """Returns the top class of each row of (nodes, classes), or NO_CLASS where two tie for it."""
    runner_up, top = np.partition(log_beliefs, -2, axis=1)[:, -2:].T
    return np.where(top - runner_up < _TIED_LOG_BELIEFS, NO_CLASS, log_beliefs.argmax(axis=1))


def _positive_class(snapshot: Snapshot, options: AuditOptions) -> int | None:
    if snapshot.is_review_network:
        if options.positive not in (None, snapshot.classes[SPAM]):
            raise InputError(
                f"positive is {quoted(options.positive or '')}, but an audit of reviews always "
                "looks for spam. Leave the option out."
            )
        return SPAM
    if options.positive in snapshot.classes:
        return snapshot.classes.index(options.positive)
    listed = ", ".join(map(quoted, snapshot.classes[:_MOST_LISTED_CLASSES]))
    choices = listed + (", ..." if len(snapshot.classes) > _MOST_LISTED_CLASSES else "")
    if options.positive is not None:
        raise InputError(f"The snapshot has no class {quoted(options.positive)}; choose {choices}.")
    if options.threshold is not None or options.top or options.flagged_only:
        raise InputError(
            "This snapshot is not a review network, so the options threshold, top and flagged need "
            f"a class to flag. Name it with --positive; choose {choices}."
        )
    return None


def _thresholds_text(thresholds: Thresholds) -> str:
    if not thresholds.are_by_group:
        return format_threshold(thresholds.beliefs[0])
    groups = zip(thresholds.beliefs, account_groups(thresholds.starts), strict=True)
    return join_with_and([f"{format_threshold(belief)} for {group}" for belief, group in groups])
