"""The draft of a statement of reasons, with the parts that Article 17(3) of the DSA lists.

Of the record it uses dates, and the ids of the review and its product. It copies no other text.
"""

import re
import time
from collections.abc import Iterator
from datetime import UTC, datetime

from graphexp.common import appeals as kinds
from graphexp.common.appeal_template import TEXTS, AppealTemplate
from graphexp.common.authors import author_in
from graphexp.common.decision_words import day_text
from graphexp.common.formatting import printable
from graphexp.common.terms import REVIEW
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.outputs.appeal.case import Case
from graphexp.outputs.appeal.facts import facts_against
from graphexp.v1 import audit_pb2 as pb

DRAFT_LINE = "[DRAFT: check it, fill in what is in square brackets, and delete this line.]"
ITEM = "- "

_PARAGRAPH_BREAK = re.compile(r"\n\s*\n|\n\s*(?=- )")


def statement_of(case: Case, template: AppealTemplate) -> pb.Statement:
    draft = _Draft(case, template)
    sections = [
        pb.StatementSection(heading=heading, paragraphs=list(paragraphs))
        for heading, paragraphs in draft.sections()
    ]
    blocks = [DRAFT_LINE]
    for section in sections:
        blocks += [f"{section.heading}\n{'=' * len(section.heading)}", *section.paragraphs]
    return pb.Statement(
        text="\n\n".join(blocks) + "\n",
        sections=sections,
        is_adverse=case.is_adverse,
        gaps=draft.gaps,
    )


class _Draft:
    def __init__(self, case: Case, template: AppealTemplate) -> None:
        self._case, self._record, self._template = case, case.record, template
        self._day = day_text(case.record.on if case.record.HasField("on") else time.time())
        self.gaps: list[str] = []

    def sections(self) -> Iterator[tuple[str, Iterator[str]]]:
        yield "About your review", self._subject()
        if not self._case.is_adverse:
            yield "What was done", self._nothing()
            return
        yield "What was done", self._measures()
        yield "The facts and circumstances", self._facts()
        yield "The use of automated means", self._means()
        yield "The ground", self._ground()
        yield "How to appeal", self._told("redress")

    def _gap(self, wanted: str) -> str:
        self.gaps.append(wanted)
        return f"[To fill in: {wanted}.]"

    def _told(self, key: str) -> Iterator[str]:
        """Yield the paragraphs that the team's template has under a key, or a gap."""
        if key not in self._template.texts:
            yield self._gap(TEXTS[key])
            return
        given, product_id = self._template.texts[key], self._record.product_id
        if not product_id and "product_id" in given.get_identifiers():
            product_id = self._gap("the product")
        values = {"review_id": self._record.review.review_id, "product_id": product_id}
        text = given.substitute(
            {name: printable(value) for name, value in values.items()}, date=self._day
        )
        for paragraph in _PARAGRAPH_BREAK.split(text.strip()):
            yield printable(" ".join(paragraph.split()))

    def _dated(self, entry: pb.HistoryEntry, word: str = "on") -> str:
        """Returns words such as "on 5 January 2027". A decision has a date of its own."""
        if entry.decision.HasField("time") and entry.kind != kinds.EXPIRY:
            return f"{word} {day_text(entry.decision.time)}"
        if entry.HasField("time"):
            return f"{word} {day_text(entry.time)}"
        if not entry.HasField("not_after"):
            return f"{word} {self._gap('the date')}"
        day = day_text(entry.not_after)
        is_same_day = entry.HasField("not_before") and day_text(entry.not_before) == day
        return f"{word} {day}" if is_same_day else f"{word} {day} or earlier"

    def _moment(self) -> str:
        if not self._record.HasField("on"):
            return f"when this was written, on {self._day}"
        clock = datetime.fromtimestamp(self._record.on, UTC).strftime("%H:%M")
        if self._record.on % SECONDS_PER_DAY > SECONDS_PER_DAY - 1:
            return f"at the end of {self._day} (UTC)"
        return f"on {self._day} at {clock} UTC"

    def _subject(self) -> Iterator[str]:
        review, product_id = self._record.review, self._record.product_id
        subject = f"This is about your review {printable(review.review_id)}"
        if product_id:
            subject += f" of the product {printable(product_id)}"
        if review.HasField("time"):
            subject += f", written on {day_text(review.time)}"
        yield f"{subject}. It says how things stood {self._moment()}."
        if self._case.has_doubtful_times:
            yield self._gap("whether more had happened by then, since some times are not known")
        if self._case.may_owe_to_erased:
            yield self._gap("whether it was marked as is said here, since the record has changed")

    def _nothing(self) -> Iterator[str]:
        case = self._case
        if case.lacks_verdict and not case.clearing:
            yield "Your review was at that time neither removed nor classed as spam."
            yield self._gap("whether it was marked then, which the record no longer shows")
        elif case.was_ever_adverse:
            yield "Nothing stood against your review at that time. Any earlier measure had ended."
        else:
            yield "Our records show that nothing had been done against your review by then."
        if reinstatement := case.last_of(kinds.REINSTATEMENT):
            yield f"It had been removed, and was put back {self._dated(reinstatement)}."
        yield from self._clearing()

    def _clearing(self) -> Iterator[str]:
        clearing = self._case.clearing
        if clearing and clearing.kind == kinds.WITHDRAWAL:
            yield f"We withdrew our decision on your review {self._dated(clearing)}."
        elif clearing:
            yield f"We classed your review as genuine {self._dated(clearing)}."

    def _measures(self) -> Iterator[str]:
        case = self._case
        if case.ban:
            yield self._classed("account", case.ban)
            yield from self._told("account_effect")
        if case.decision:
            yield self._classed("review", case.decision)
            yield from self._told("decision_effect")
        elif case.is_marked and not case.removal:
            yield f"Your review has been marked as possible spam {self._marked_since()}."
            yield from self._told("flag_effect")
        if case.removal:
            yield f"Your review was removed {self._dated(case.removal)}."
        yield from self._clearing()
        yield from self._told("scope")

    def _classed(self, noun: str, entry: pb.HistoryEntry) -> str:
        end = "That decision has no end date."
        if entry.decision.HasField("expires"):
            end = f"The end date of that decision is {day_text(entry.decision.expires)}."
        return f"We classed your {noun} as spam {self._dated(entry)}. {end}"

    def _marked_since(self) -> str:
        case = self._case
        if not case.is_marked_by_graph:
            return self._dated(case.other_marks[0], "since")
        # While a decision stood on the review, its flag was no mark of the detector's.
        start = next(
            entry
            for entry in reversed(case.earlier)
            if entry.reason or (entry.kind in kinds.RULINGS and entry.decision.kind == REVIEW)
        )
        follows_gap = start.kind == kinds.VERDICT and not start.cause
        since = self._dated(start, "since")
        return f"{since} or earlier" if follows_gap and start.HasField("time") else since

    def _facts(self) -> Iterator[str]:
        case = self._case
        if not case.is_accused:
            yield self._gap("why it was removed, and whether that followed a notice")
            return
        yield from self._told("origin")
        if case.decision or case.ban:
            yield from self._told("decision_facts")
        if case.is_marked_by_graph:
            yield from self._facts_of_graph()
        if case.other_marks:
            which = "Another" if case.is_marked_by_graph else "An"
            yield f"{which} automated system marked your review as possible spam."
            yield from self._told("detector_facts")

    def _facts_of_graph(self) -> Iterator[str]:
        opening = "An automated system marked your review as possible spam."
        if self._case.judged is None:
            yield opening
            yield self._gap("what that system relied on, which the record no longer shows")
        elif facts := facts_against(self._case.judged):
            yield f"{opening} It compares each review with all the others, and found this:"
            yield from (ITEM + fact for fact in facts)
        else:
            yield (
                f"{opening} It weighed the review, your account and the product together. No "
                "single circumstance stood out."
            )

    def _means(self) -> Iterator[str]:
        case = self._case
        is_known = case.judged and not (case.was_ever_marked or case.judged.HasField("campaign"))
        if case.is_marked:
            yield "Your review was detected and marked by automated means."
        elif is_known and not case.unlisted_markers:
            yield "Our records show no automated system that had marked your review."
        else:
            yield self._gap("whether automated means detected the review")
        decisions = {"account": case.ban, "review": case.decision}
        by_programs = [noun for noun, entry in decisions.items() if self._is_by_program(entry)]
        for noun in by_programs:
            yield f"The decision on your {noun} was taken by automated means."
        by_others = [noun for noun, entry in decisions.items() if entry and noun not in by_programs]
        if by_programs and by_others:
            yield f"As for the decision on your {by_others[0]}:"
        if by_others:
            yield from self._told("decided_by")
        if case.removal and case.is_accused:
            yield from self._told("removed_by")
        elif case.removal:
            yield self._gap(TEXTS["removed_by"])
        elif not (case.ban or case.decision):
            yield "Our records show no decision on it besides that mark."

    def _is_by_program(self, entry: pb.HistoryEntry | None) -> bool:
        return entry is not None and author_in(entry.decision.by) in self._template.programs

    def _ground(self) -> Iterator[str]:
        """The template's ground is one against spam, so it is given only where that was found."""
        if self._case.is_accused:
            yield from self._told("ground")
        else:
            yield self._gap(TEXTS["ground"])
