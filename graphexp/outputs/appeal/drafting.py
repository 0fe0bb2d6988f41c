"""Makes an appeal of a review's record: the statement, and what the team should check in it."""

from collections.abc import Iterator

from graphexp.common import appeals as kinds
from graphexp.common.appeal_template import AppealTemplate
from graphexp.common.formatting import join_with_and, shorten
from graphexp.outputs.appeal.case import Case
from graphexp.outputs.appeal.statement import statement_of
from graphexp.v1 import audit_pb2 as pb


def drafted(record: pb.AppealRecord, template: AppealTemplate) -> pb.Appeal:
    case = Case(record, template.detectors)
    appeal = pb.Appeal(for_team=record, for_author=statement_of(case, template))
    appeal.for_team.notes.extend(_notes(case, template))
    return appeal


def _notes(case: Case, template: AppealTemplate) -> Iterator[str]:
    record = case.record
    if any(entry.is_later for entry in record.history):
        yield "More has happened since that time. The statement leaves it out."
    if case.has_doubtful_times:
        yield (
            "Some entries have no exact time, and may be from before that time or after it. The "
            "statement leaves those out."
        )
    if record.state == kinds.ABSENT and not case.has_doubtful_times:
        yield "The graph did not have it then. What was done elsewhere may be in no record of ours."
    if record.HasField("altered_up_to"):
        yield (
            f"Another account has been erased. Up to position {record.altered_up_to}, verdicts and "
            "reasons are made again without it, and may differ from those that were served."
        )
    if case.lacks_verdict:
        yield "The snapshot that answered then is no longer kept, so there is no explanation."
    if case.removal and case.clearing:
        yield "It was cleared, and yet is removed. Consider putting it back."
    elif case.removal and not case.is_accused:
        yield (
            "No flag or decision for spam is known to have led to its removal, so the draft gives "
            "no ground. Its author may have deleted it."
        )
    elif case.removal and not case.decision:
        yield "The record does not say who removed it, or why. Check that its author did not."
    if case.was_ever_adverse and not case.is_adverse:
        yield "Something stood against it earlier. For a statement on that, choose that time."
    if case.decision or case.ban:
        yield "The draft copies no moderator's reason. Add what of it the author may know."
    if case.is_adverse and case.judged and case.judged.HasField("campaign"):
        yield (
            "It was in a campaign, and those are found by automated means. If that led to a "
            "decision, say so."
        )
    yield from _notes_on_detectors(case, template)


def _notes_on_detectors(case: Case, template: AppealTemplate) -> Iterator[str]:
    unjudged = [each for each in case.last_scores() if not each.score.HasField("flagged")]
    for entry in unjudged:
        name = f"“{shorten(entry.score.detector)}”"
        if entry in case.other_marks:
            yield f"{name} gave only a score. It is among the highest, which counts as a flag."
        else:
            yield f"{name} gave only a score. If you acted on that, say so."
    for name in case.unlisted_markers if case.is_adverse else ():
        yield (
            f"“{shorten(name)}” had flagged it, but is not among the template's detectors. If that "
            "flag led to what was done, say so."
        )
    names = {each.score.detector for each in case.earlier if each.kind == kinds.SCORE}
    if names and template.detectors is None and case.is_marked:
        listed = join_with_and(["the graph", *(f"“{shorten(name)}”" for name in sorted(names))])
        yield (
            f"The draft counts the flags of {listed} alike. If you act on only some, list those "
            "as the template's detectors."
        )
