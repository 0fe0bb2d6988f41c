"""What stood against a review at the time of an appeal, as far as its record shows."""

from graphexp.common import appeals as kinds
from graphexp.common.appeals import had_happened, latest_time
from graphexp.common.detectors import GRAPH, OWN
from graphexp.common.terms import REVIEW, REVIEWER
from graphexp.v1 import audit_pb2 as pb


class Case:
    """Only the flags of `detectors` count. None stands for all of them.

    Attributes:
        earlier: The entries up to that time.
        removal: The one that was in force, if any.
        decision: A decision for spam on the review, which stood then or when it was removed.
        ban: One that stood on its account.
        clearing: A decision for genuine that stood, or a withdrawal that followed its removal.
        judged: Its explanation from when that decision or removal came, or else from that time.
        is_marked_by_graph: Whether the graph flagged it then, other than by its own decision.
        other_marks: The entries by which other detectors had flagged it then.
    """

    def __init__(self, record: pb.AppealRecord, detectors: tuple[str, ...] | None) -> None:
        self.record, self._detectors = record, detectors
        self.earlier = list(filter(had_happened, record.history))
        is_removed = record.state == kinds.REMOVED
        self.removal = self.last_of(kinds.REMOVAL) if is_removed else None
        own, of_account = self._last_word_on(REVIEW), self._last_word_on(REVIEWER)
        self.ban = of_account if of_account and _is_for_spam(of_account) else None
        self.decision = own if own and _is_for_spam(own) else None
        self.clearing = own if own and own.kind == kinds.DECISION and not self.decision else None
        follows_removal = bool(own and self.removal and own.position >= self.removal.position)
        if own and follows_removal and own.kind == kinds.EXPIRY and own.decision.spam:
            self.decision = self.last_of(kinds.DECISION, on=REVIEW)
        elif own and follows_removal and own.kind == kinds.WITHDRAWAL:
            self.clearing = own

        was_decided_first = self.decision and not (
            self.removal and self.removal.position < self.decision.position
        )
        name = "before_decision" if was_decided_first else "explanation"
        self.judged: pb.Explanation | None = None
        if record.HasField(name):  # type: ignore[arg-type]
            self.judged = getattr(record, name)
        self.is_marked_by_graph = not self.clearing and self._is_marked_by_graph()
        self.other_marks = [] if self.clearing else self._other_marks()

    @property
    def is_marked(self) -> bool:
        return self.is_marked_by_graph or bool(self.other_marks)

    @property
    def is_accused(self) -> bool:
        """A removal alone is no accusation: the author may have deleted the review."""
        return bool(self.is_marked or self.decision or self.ban)

    @property
    def is_adverse(self) -> bool:
        return self.is_accused or bool(self.removal)

    @property
    def lacks_verdict(self) -> bool:
        """Whether the graph's flag would count, and the store no longer tells it."""
        is_gone = self.record.state != kinds.ABSENT and not self.record.HasField("explanation")
        return is_gone and self.counts(GRAPH)

    @property
    def has_doubtful_times(self) -> bool:
        """Whether something that matters may have come before that time, or after it."""
        undated = (each for each in self.record.history if not each.HasField("is_later"))
        return any(each.kind != kinds.SCORE or each.score.flagged for each in undated)

    @property
    def may_owe_to_erased(self) -> bool:
        """Whether an erased account may have given it another verdict than it is `judged` with.

        That is likely only through a link, which a decision on that account may have incriminated.
        """
        record, judged = self.record, self.judged
        if not (judged and record.HasField("altered_up_to") and self.counts(GRAPH)):
            return False
        return judged.position <= record.altered_up_to and len(judged.features.links) > 0

    @property
    def was_ever_adverse(self) -> bool:
        return any(map(self._is_against, self.earlier))

    @property
    def was_ever_marked(self) -> bool:
        """Up to the position at which it was `judged`."""
        last = self.judged.position if self.judged else 0
        return any(self._is_mark(entry) and entry.position <= last for entry in self.earlier)

    @property
    def unlisted_markers(self) -> list[str]:
        """The detectors that had flagged it in time, but whose flags do not count."""
        flags = (each for each in self.earlier if each.kind == kinds.SCORE and each.score.flagged)
        names = {each.score.detector for each in flags if self._came_in_time(each)}
        verdict = self.judged.verdict if self.judged else pb.Verdict()
        if verdict.flagged and not (verdict.decided or verdict.from_detector):
            names.add(GRAPH)
        return sorted(name for name in names if not self.counts(name))

    def counts(self, detector: str) -> bool:
        return self._detectors is None or detector in self._detectors

    def last_of(self, *wanted: str, on: str = "") -> pb.HistoryEntry | None:
        """Return the last entry of these kinds. Of decisions, `on` gives the kind of target."""
        found = (each for each in reversed(self.earlier) if each.kind in wanted)
        return next((each for each in found if each.decision.kind == on), None)

    def last_scores(self) -> list[pb.HistoryEntry]:
        """Return what each other detector that counts had last said when it was `judged`."""
        last = {}
        for entry in self.earlier:
            if entry.kind == kinds.SCORE and self._came_in_time(entry):
                last[entry.score.detector] = entry
        return [entry for detector, entry in last.items() if self.counts(detector)]

    def _came_in_time(self, entry: pb.HistoryEntry) -> bool:
        """Whether it came before the decision or the removal, if there is one."""
        measure = self.decision or self.removal
        if measure is None:
            return True
        if self.judged and self.judged.position:
            return entry.position <= self.judged.position
        if self.decision and self.decision.decision.HasField("time"):
            return latest_time(entry) <= self.decision.decision.time
        return entry.position < measure.position

    def _last_word_on(self, kind: str) -> pb.HistoryEntry | None:
        words = (entry for entry in self.earlier if entry.is_last_word)
        return next((entry for entry in words if entry.decision.kind == kind), None)

    def _is_marked_by_graph(self) -> bool:
        if not self.counts(GRAPH):
            return False
        if self.judged and self.judged.verdict.from_detector:
            # Its flag was not the verdict that was served, so it counts only if it is listed.
            last = self.judged.position
            verdicts = [each for each in self.earlier if each.reason and each.position <= last]
            return self._detectors is not None and any(each.flagged for each in verdicts[-1:])
        if self.judged:
            return self.judged.verdict.flagged and not self.judged.verdict.decided
        # Without its snapshot, the tables still have the detector's own first or last verdict.
        if not self.decision:
            return self.removal is not None and self.removal.flagged
        arrival = self.last_of(kinds.ARRIVAL)
        if arrival is None or arrival.reason:  # One with a reason is not from the tables.
            return False
        return arrival.flagged and self._came_in_time(arrival)

    def _other_marks(self) -> list[pb.HistoryEntry]:
        """Where the column `detector_score` gives the served verdicts, those are its flags."""
        verdict = self.judged.verdict if self.judged else pb.Verdict()
        is_served = verdict.from_detector and verdict.flagged and not verdict.decided
        return [
            entry
            for entry in self.last_scores()
            if entry.score.flagged or (is_served and entry.score.detector == OWN)
        ]

    def _is_mark(self, entry: pb.HistoryEntry) -> bool:
        if entry.kind == kinds.SCORE:
            return entry.score.flagged and self.counts(entry.score.detector)
        return entry.flagged and self.counts(GRAPH)

    def _is_against(self, entry: pb.HistoryEntry) -> bool:
        is_direct = entry.decision.kind in (REVIEW, REVIEWER) and _is_for_spam(entry)
        return is_direct or entry.kind == kinds.REMOVAL or self._is_mark(entry)


def _is_for_spam(entry: pb.HistoryEntry) -> bool:
    return entry.kind == kinds.DECISION and entry.decision.spam
