"""Tells the events about erased accounts from the others."""

from collections.abc import Iterable, Set
from dataclasses import replace
from unicodedata import normalize

from graphexp.common.id_mentions import kind_in_column
from graphexp.common.links import link_id
from graphexp.common.own_accounts import own_account
from graphexp.engine.graph.digests import are_among, id_digest
from graphexp.engine.live.ledger.segments import Segment, review_in
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.erased import ERASED, Erased, given_digest
from graphexp.engine.snapshot.layout import LINK_USES_TABLE
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

AnyEvent = pb.Event | log_pb2.LoggedEvent


class Sieve:
    """It remembers the reviews that it has seen, since only those say whose a label is.

    Events may be as a caller sent them. With a `link_key`, their links are still to be hashed.
    """

    def __init__(self, erased: Erased, link_key: bytes | None = None) -> None:
        self._erased, self._link_key = erased, link_key
        self._further_reviews = {id_digest(ERASED)}  # A sample has that in a review's place.
        self._links_of_others: set[int] = set()

    def look_ahead(self, events: Iterable[AnyEvent]) -> None:
        """Take note of the reviews among them, since a label may come before its review."""
        for event in events:
            if event.HasField("review"):
                self.keeps(event)

    def keeps(self, event: AnyEvent) -> bool:
        """Whether an event may be stored. If so, it quotes no erased id afterwards."""
        kind = event.WhichOneof("kind")
        if kind == "decision":
            return self._keeps_decision(event.decision)
        if isinstance(event, log_pb2.LoggedEvent) and kind == "forgotten":
            return event.forgotten.review not in self._erased.reviews
        review_id: str = getattr(getattr(event, kind or "review"), "review_id", "")
        review = event.reinstatement.review if kind == "reinstatement" else event.review
        if review.reviewer_id and account_among(review, self._erased.accounts):
            self._further_reviews.add(given_digest(review_id))
        if self._is_erased_review(review_id):
            return False
        for column in list(filter(kind_in_column, review.columns)):
            if self._erased.is_in_cell(column, str(review.columns[column]).removesuffix(".0")):
                del review.columns[column]
        if self._erased.links and review.links:
            self._links_of_others.update(map(self._link_digest, review.links.values()))
        return True

    def link_of(self, decision: pb.Decision) -> int | None:
        """Return the digest of a decision's target, if that is a link."""
        if decision.kind in ("", "review", "reviewer"):
            return None
        return self._link_digest(decision.target_id)

    def blanked(self, segment: Segment) -> Segment:
        """Return the segment with a blank in place of each event that may not be stored."""
        events = segment.events()
        for event in events:
            if not self.keeps(event):
                event.forgotten.CopyFrom(log_pb2.Forgotten())
        # Protobuf need not write equal events as equal bytes, so the events are compared.
        return segment if events == segment.events() else segment.with_events(events)

    def _keeps_decision(self, decision: pb.Decision) -> bool:
        if decision.reason:
            decision.reason = self._erased.reason_without_ids(decision.reason, may_be_new=True)
        if decision.kind == "reviewer":
            return not self._erased.has("reviewer", decision.target_id)
        if (link := self.link_of(decision)) is not None:
            return link not in self._erased.links or link in self._links_of_others
        return not self._is_erased_review(decision.target_id)

    def _link_digest(self, value: str) -> int:
        return id_digest(link_id(normalize("NFC", value.strip()), self._link_key))

    def _is_erased_review(self, review_id: str) -> bool:
        digest = given_digest(review_id)
        return digest in self._erased.reviews or digest in self._further_reviews


def account_among(review: pb.NewReview, accounts: Set[int]) -> str:
    """Return a review's account if it is one of these. One by nobody may lack its own so far."""
    for account in (review.reviewer_id, own_account(review.review_id.strip())):
        if given_digest(account) in accounts:
            return account
    return ""


def without_shared_links(erased: Erased, snapshot: Snapshot, later: Iterable[Segment]) -> Erased:
    """Leave out the links that another account has used: in a snapshot, or in the events since."""
    if not erased.links:
        return erased
    shared: set[int] = set()
    if (uses := snapshot.table(LINK_USES_TABLE, ["link", "account"])) is not None:
        uses = uses.filter(are_among(uses["link"].to_numpy(), erased.links))
        shared.update(link for link, account in uses.rows() if account not in erased.accounts)
    for segment in later:
        for review in map(review_in, segment.events()):
            if review.links and not account_among(review, erased.accounts):
                shared.update(map(id_digest, review.links.values()))
    return replace(erased, links=erased.links - shared)
