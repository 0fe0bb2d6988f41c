"""A review's history in words for the team. They name moderators and other accounts."""

from datetime import UTC, datetime

from graphexp.common import appeals as kinds
from graphexp.common.decision_words import day_text, decided, decided_briefly
from graphexp.common.detectors import OWN
from graphexp.common.formatting import capitalise, format_number, printable, shorten
from graphexp.common.terms import REVIEW, link_noun
from graphexp.v1 import audit_pb2 as pb

TEAM_WARNING = "Do not send this part: it may name moderators, other accounts and links."

_MOVES = {
    kinds.ARRIVAL: "It arrived",
    kinds.BUILD: "A build brought it",
    kinds.REINSTATEMENT: "It was put back",
    kinds.REMOVAL: "It was removed",
    kinds.REPLACEMENT: "A build left it out",
}
_CAUSES = {
    "review": "when review {} arrived",
    "removal": "when review {} was removed",
    "reinstatement": "when review {} was put back",
    "compaction": "at the compaction into snapshot {}",
    "promotion": "when that detector took over, with snapshot {}",
    "build": "with the build of snapshot {}",
}


def time_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")


def headline(record: pb.AppealRecord) -> str:
    """Says what became of the review by the time of the appeal."""
    subject = f"Review {shorten(record.review.review_id)}"
    is_past = record.HasField("on")
    when = f"at {time_text(record.on)} UTC" if is_past else "now"
    if record.state == kinds.REMOVED:
        return f"{subject} {'had been removed by' + when[2:] if is_past else 'has been removed'}."
    if record.state == kinds.ABSENT:
        is_sure = all(entry.HasField("is_later") for entry in record.history)
        state = "not in the graph" if is_sure else "not known to be in the graph"
    elif not record.HasField("explanation"):
        state = "in the graph, with a verdict that is no longer known,"
    else:
        verdict = record.explanation.verdict
        state = "flagged" if verdict.flagged else "not flagged"
        if not verdict.decided and any(entry.kind == kinds.SCORE for entry in record.history):
            state += f" by your detector “{OWN}”" if verdict.from_detector else " by the graph"
    return f"{subject} {'was' if is_past else 'is'} {state} {when}."


def when_text(entry: pb.HistoryEntry) -> str:
    """In UTC. Where only bounds are known, it gives those."""
    if entry.HasField("time"):
        return time_text(entry.time)
    bounds = [
        f"{word} {time_text(getattr(entry, name))}"
        for word, name in (("after", "not_before"), ("by", "not_after"))
        if entry.HasField(name)  # type: ignore[arg-type]
    ]
    return ", ".join(bounds) or "time unknown"


def entry_text(entry: pb.HistoryEntry) -> str:
    """Says what happened. The entry's `reason` goes beside it."""
    if entry.kind in kinds.RULINGS:
        return _ruling_text(entry)
    if entry.kind == kinds.SCORE:
        return _score_text(entry.score)
    if entry.kind == kinds.GAP:
        return _gap_text(entry)
    by = f" by the graph's detector “{shorten(entry.detector)}”" if entry.detector else ""
    verdict = ("flagged" if entry.flagged else "not flagged") + by
    if entry.kind == kinds.VERDICT:
        if not entry.cause:
            return f"From here on its verdicts are known. It was {verdict}."
        return f"It {'became' if entry.flagged else 'stopped being'} flagged{by}, {_cause(entry)}."
    if not entry.HasField("flagged"):
        return f"{_MOVES[entry.kind]}."
    if entry.kind in kinds.GOINGS:
        return f"{_MOVES[entry.kind]}. Until then it was {verdict}."
    return f"{_MOVES[entry.kind]}. It was {verdict}."


def _cause(entry: pb.HistoryEntry) -> str:
    name = shorten(entry.cause_id)
    if entry.cause == "decision":
        return f"when a decision on {link_noun(entry.cause_kind)} {name} began or ended"
    return _CAUSES[entry.cause].format(name)


def _ruling_text(entry: pb.HistoryEntry) -> str:
    decision = entry.decision
    target = "the review"
    if decision.kind != REVIEW:
        target = f"its {link_noun(decision.kind)} {shorten(decision.target_id)}".rstrip()
    if entry.kind == kinds.EXPIRY:
        return f"The decision ended by which {target} was {decided_briefly(decision)}."
    # The reason comes whole, where `decided` would cut it short.
    reason = " ".join(decision.reason.split())
    given = f" Reason: {printable(reason)}" if reason else ""
    if entry.kind == kinds.DECISION:
        bare = pb.Decision()
        bare.CopyFrom(decision)
        bare.ClearField("reason")
        return f"{capitalise(target)} was {decided(bare)}.{given}"
    day = f" on {day_text(decision.time)}" if decision.HasField("time") else ""
    by = f" by {shorten(decision.by)}" if decision.by else ""
    return f"The decision on {target} was withdrawn{day}{by}.{given}"


def _score_text(score: pb.Score) -> str:
    subject = f"Your detector “{shorten(score.detector)}”"
    number = f"the score {format_number(score.score)}"
    if not score.HasField("flagged"):
        return f"{subject} gave it {number}, and no verdict."
    verdict = "flagged it" if score.flagged else "did not flag it"
    return f"{subject} {verdict}{', with ' + number if score.HasField('score') else ''}."


def _gap_text(entry: pb.HistoryEntry) -> str:
    ends = [f"position {entry.last_position}"] if entry.last_position > entry.position else []
    if entry.HasField("until"):
        ends.append(f"{time_text(entry.until)} at the latest")
    span = f"From here to {', at '.join(ends)}," if ends else "From here on,"
    return f"{span} its verdicts and their reasons are no longer known: their snapshots are gone."


def explanation_heading(record: pb.AppealRecord) -> str:
    if record.state == kinds.REMOVED:
        return "The explanation from just before its removal"
    return "The explanation as of then" if record.HasField("on") else "The explanation now"
