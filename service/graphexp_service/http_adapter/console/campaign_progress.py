"""What moderators have done with each of a campaign's reviews."""

from collections.abc import Sequence
from typing import NamedTuple

from graphexp.common.campaigns import DISMISSED, OPEN
from graphexp.common.terms import REVIEW, REVIEWER
from graphexp.engine.campaigns.dismissals import Dismissal, dismissed_by
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.snapshot.review_lists import ListedReview, ReviewList

SPAM, GENUINE, NEW = "spam", "genuine", "new"


class Row(NamedTuple):
    review: ListedReview
    state: str
    """`SPAM` or `GENUINE` if it or its account is decided; else dismissed, open or `NEW`."""

    @property
    def is_open(self) -> bool:
        return self.state in (OPEN, NEW)


class Progress(NamedTuple):
    rows: list[Row]
    """The new reviews come first, and then the other open ones."""
    verdict_of: dict[tuple[str, str], str]
    """By kind and id, `SPAM` or `GENUINE` for each review, account and link that is decided."""
    dismissals: list[tuple[Dismissal, int]]
    """The newest comes first. Each has the number of this campaign's reviews that it holds."""
    closing: Dismissal | None
    """The last dismissal that left nothing open. Reviews that have joined since are `NEW`."""


def progress_of(listed: ReviewList, history: Sequence[Dismissal]) -> Progress:
    verdict_of = {
        (each.kind, each.id): SPAM if each.decision.spam else GENUINE
        for each in listed.standings
        if each.HasField("decision")
    }
    digests = {id_digest(review.review_id) for review in listed.reviews}
    dismissals = [each for each in reversed(history) if not each.reviews.isdisjoint(digests)]
    dismissed = dismissed_by(dismissals)
    ever_dismissed = {digest for each in dismissals for digest in each.reviews}
    closing = next((each for each in dismissals if each.stands and each.is_whole), None)

    def state_of(review: ListedReview) -> str:
        digest = id_digest(review.review_id)
        own, by_account = (REVIEW, review.review_id), (REVIEWER, review.reviewer_id)
        if verdict := verdict_of.get(own) or verdict_of.get(by_account):
            return verdict
        if digest in dismissed:
            return DISMISSED
        return NEW if closing and digest not in ever_dismissed else OPEN

    rows = [Row(review, state_of(review)) for review in listed.reviews]
    rows.sort(key=lambda row: (row.state != NEW, not row.is_open))
    counted = [(each, len(each.reviews & digests)) for each in dismissals]
    return Progress(rows, verdict_of, counted, closing)
