"""The typed client of the gRPC service."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, Self, Unpack

from graphexp.client.appeal_methods import AppealMethods
from graphexp.client.audit_methods import AuditMethods
from graphexp.client.campaign_methods import CampaignMethods
from graphexp.client.channel import FilePath, open_channel
from graphexp.client.connection import Connection
from graphexp.client.detector_methods import DetectorMethods
from graphexp.client.erasing import ErasureMethods
from graphexp.client.ingesting import sendable
from graphexp.client.live_methods import LiveMethods
from graphexp.client.retry import RetryPolicy
from graphexp.client.stream import ExplainStream, target_fields
from graphexp.common.events import NewReview
from graphexp.common.options import (
    MAX_DESCRIBED_REVIEWS,
    SearchKeywords,
    SearchOptions,
    Target,
    check_probability,
)
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb


class Client(
    AppealMethods, AuditMethods, CampaignMethods, DetectorMethods, ErasureMethods, LiveMethods
):
    """Calls a running service. It is safe to share between threads.

    Use it in a `with` block, or call `close` when done. Besides the errors that it lists, every
    method may raise `UnavailableError`, `DeadlineError`, `LimitError`, `AuthenticationError` or
    `PermissionDeniedError`. All of them are `GraphExpError`s.

    On a live graph, its answers reflect every event that it has ingested or been told of.

    Args:
        address: The service's address, as "host:port".
        token: The bearer token to send, if the service needs one.
        tls: Whether to use TLS, trusting the system's certificate authorities.
        ca: A PEM file with the certificate authority to trust instead. It implies TLS.
        cert: A PEM file with the client's certificate, for mutual TLS. It implies TLS.
        key: A PEM file with the private key of `cert`.
        timeout: The seconds that one call may take. Streams have no time limit.
        retry_for: The seconds for which a call is repeated while the service is unavailable. Until
            a first call has succeeded, it is one second at most.
        request_id: Text that marks this client's calls in the logs of the service and the workers.

    Raises:
        InputError: The address has no port, a file cannot be read, only one of `cert` and `key` is
            given, or the token or the request id is not printable ASCII.
    """

    def __init__(
        self,
        address: str,
        *,
        token: str | None = None,
        tls: bool = False,
        ca: FilePath | None = None,
        cert: FilePath | None = None,
        key: FilePath | None = None,
        timeout: float = 30.0,
        retry_for: float = 30.0,
        request_id: str | None = None,
    ) -> None:
        metadata = []
        if token:
            metadata.append(("authorization", f"Bearer {token}"))
        if request_id:
            metadata.append(("x-request-id", request_id))
        if not all(value.isascii() and value.isprintable() for _, value in metadata):
            raise InputError("A token or request id must be printable ASCII, on one line.")
        channel = open_channel(address, tls=tls, ca=ca, cert=cert, key=key)
        retry = RetryPolicy(address, retry_for)
        self._connection = Connection(channel, tuple(metadata), timeout, retry)

    def close(self) -> None:
        """Close the connection. Calls that are still running fail, and are not repeated."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def get_snapshot(self, snapshot_id: str = "") -> pb.SnapshotInfo:
        """Describe a snapshot that the service holds.

        Args:
            snapshot_id: The snapshot's id, as an explanation or an audit gives it. By default,
                the current snapshot.

        Returns:
            Its classes, its potentials, and whether BP converged.

        Raises:
            NotFoundError: The service does not hold that snapshot.
        """
        request = pb.GetSnapshotRequest(snapshot_id=snapshot_id)
        return self._connection.call(self._connection.stub.GetSnapshot, request).snapshot

    def explain(
        self,
        target: Target,
        *,
        kind: str | None = None,
        threshold: float | None = None,
        **search: Unpack[SearchKeywords],
    ) -> pb.Explanation:
        """Explain why one node has its belief.

        Args:
            target: The node's id, or a `FreshReview`.
            kind: "reviewer", "product" or a kind of link, if the id is not a review's.
            threshold: The spam belief from which the verdict counts a review as flagged. By
                default, the snapshot's own threshold, which flags the top tenth.
            **search: The search options `method`, `size`, `beam`, `prune`, `variant`, `tolerance`
                and `budget`, as `SearchOptions` and docs/api.md describe them.

        Returns:
            The target's belief, its trees and its attribution.

        Raises:
            NotFoundError: The snapshot has no such node.
            InputError: The target or an option is wrong.
        """
        fields = target_fields(target)
        if kind is not None or threshold is not None or search:
            fields |= _option_fields(kind, threshold, search)
        request = pb.ExplainRequest(min_position=self._connection.position, **fields)
        return self._connection.call(self._connection.stub.Explain, request).explanation

    def screen(
        self, review: NewReview, *, threshold: float | None = None, **search: Unpack[SearchKeywords]
    ) -> pb.Explanation:
        """Add one review to the live graph and explain it, in one call. It is safe to repeat.

        Args:
            review: The review.
            threshold: As for `explain`.
            **search: The search options, as for `explain`.

        Returns:
            The review's explanation, at a position that includes it.

        Raises:
            InputError: The review is rejected, an option is wrong, or the service does not run
                with --live.
            NotFoundError: The review was ingested before, and has been removed.
        """
        if not isinstance(review, NewReview):
            raise InputError(f"This is a {type(review).__name__}; give a NewReview.")
        fields = _option_fields(None, threshold, search)
        del fields["kind"]
        request = pb.ScreenRequest(review=sendable(review).review, **fields)
        explanation = self._connection.call(self._connection.stub.Screen, request).explanation
        self._connection.advance_to(explanation.position)
        return explanation

    def describe_reviews(self, review_ids: Iterable[str]) -> dict[str, pb.ReviewDetails]:
        """Look up the ratings, times and labels of some reviews.

        Args:
            review_ids: Any number of ids.

        Returns:
            The details by id. A review that the graph lacks is left out.
        """
        remaining, found = iter([review_ids] if isinstance(review_ids, str) else review_ids), {}
        while ids := list(islice(remaining, MAX_DESCRIBED_REVIEWS)):
            position = self._connection.position
            request = pb.DescribeReviewsRequest(review_ids=ids, min_position=position)
            response = self._connection.call(self._connection.stub.DescribeReviews, request)
            found.update({each.review_id: each for each in response.reviews})
        return found

    def explain_stream(
        self,
        targets: Iterable[Target],
        *,
        kind: str | None = None,
        threshold: float | None = None,
        **search: Unpack[SearchKeywords],
    ) -> Iterator[pb.Explanation]:
        """Explain many nodes, much faster than by calling `explain` for each.

        If the connection breaks, the stream resumes where it stopped.

        Args:
            targets: Ids and `FreshReview`s. The iterable may be endless. Another thread reads it,
                and stays a limited number of targets ahead of the answers.
            kind: "reviewer", "product" or a kind of link, if the ids are not reviews.
            threshold: The spam belief from which verdicts count a review as flagged. By default,
                the snapshot's own threshold, which flags the top tenth.
            **search: The search options, as for `explain`.

        Returns:
            An iterator with one explanation for each target, in the order of the targets. A target
            that fails, such as an unknown id, does not end the stream: its explanation has only
            `target_id` and `error`.

        Raises:
            InputError: An option is wrong. The iterator raises it too, after the earlier answers,
                for a target that is neither valid text nor a `FreshReview`.
        """
        template = pb.ExplainStreamRequest(**_option_fields(kind, threshold, search))
        listed = [targets] if isinstance(targets, str) else targets
        return ExplainStream(self._connection, listed, template).answers()


def _option_fields(
    kind: str | None, threshold: float | None, search: SearchKeywords
) -> dict[str, Any]:
    """Check the options of an explanation, and return them as the keywords of a request."""
    if threshold is not None:
        check_probability("threshold", threshold)
    options = SearchOptions(**search).to_proto() if search else None
    return {"kind": kind, "threshold": threshold, "options": options}
