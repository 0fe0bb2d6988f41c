"""The methods of `Client` that need a service with --live."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

from graphexp.client.connection import Connection
from graphexp.client.ingesting import Batch, IngestStream, batches_of
from graphexp.common.events import Event, NewReview
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

_LARGEST_POSITION = 2**53


class LiveMethods:
    _connection: Connection

    def ingest(self, events: Event | Iterable[Event]) -> pb.Receipt:
        """Add reviews, removals, labels, decisions, reinstatements and scores, in order.

        It returns once all are in the log. From then on, this client's explanations and audits
        reflect them. If it raises, some may have been taken: send them all again, which is safe.

        Args:
            events: A `NewReview`, `Removal`, `Label`, `Decision`, `Reinstatement` or `Score`, or
                any number of them. They are read 1,024 at a time, so for a slow source without
                end, call this for each few.

        Returns:
            The `position` that includes them all, the numbers `accepted` and `repeated`, and the
            `rejected` ones, each with its `index`, `review_id` and `reason`.

        Raises:
            InputError: The service does not run with --live.
            LimitError: The workers or the compaction have been behind for 20 seconds.
        """
        listed = [events] if isinstance(events, Event) else events
        total = pb.Receipt()
        for batch, receipt in self._send(batches_of(listed)):
            self._connection.advance_to(receipt.position)
            batch.add_to(total, receipt)
        return total

    def find_twins(self, reviews: Iterable[NewReview]) -> pb.FindTwinsResponse:
        """Find out which reviews of a table without review ids the graph has under other ids.

        `graphexp ingest` does this before it sends such a table.

        Args:
            reviews: Up to 10,000, with the ids that a build derives from their rows.

        Returns:
            The `known_ids` by derived id, and the `removed_ids` of those that were removed.

        Raises:
            InputError: The service does not run with --live, or the reviews are too many.
        """
        messages = [event.review for batch in batches_of(reviews) for event in batch.events]
        request = pb.FindTwinsRequest(reviews=messages)
        return self._connection.call(self._connection.stub.FindTwins, request)

    def watch(
        self, after: int | pb.VerdictUpdate | None = None, *, promotions: bool = True
    ) -> Iterator[pb.VerdictUpdate]:
        """Follow every review that becomes flagged or stops being flagged, earlier reviews too.

        If the connection breaks, the stream resumes where it stopped, with no gap and no repeat.

        Args:
            after: A position, whose own changes are left out. Or the last change that was handled,
                since one position can have many. By default, it is the `applied_position` at the
                time of this call, so changes of events that were sent just before may be included.
            promotions: Whether to include the changes that come of another detector taking over.
                Their `cause` is "promotion".

        Returns:
            An iterator without end. Each change has `review_id`, `flagged`, `belief`, `position`,
            `cause`, `cause_id` and `cause_kind`.

        Raises:
            InputError: The service does not run with --live.
            PositionError: The iterator raises this if changes that it needs have expired, or if the
                live graph has no such position.
        """
        if after is None:
            after = self.live_status().applied_position
        if isinstance(after, pb.VerdictUpdate):
            request = pb.WatchVerdictsRequest(after=after.position, remaining=after.remaining)
        elif isinstance(after, int) and 0 <= after <= _LARGEST_POSITION:
            request = pb.WatchVerdictsRequest(after=after)
        else:
            raise InputError(f"after is {after!r}; give a position from 0, or a change.")
        request.promotions = promotions
        return self._changes(request)

    def live_status(self, *, wait: bool = False) -> pb.LiveStatus:
        """Find out where the live graph stands.

        Args:
            wait: Whether to wait until a worker has applied all that this client has ingested.

        Returns:
            The `position` of the log, the `applied_position`, and the `oldest_watch_position`.

        Raises:
            InputError: The service does not run with --live.
        """
        connection = self._connection
        request = pb.GetSnapshotRequest(min_position=connection.position if wait else 0)
        response = connection.call(connection.stub.GetSnapshot, request)
        if not response.HasField("live"):
            raise InputError("The service has no live graph. Start it with --live.")
        return response.live

    def _send(self, batches: Iterator[Batch]) -> Iterator[tuple[Batch, pb.Receipt]]:
        """One batch goes in a plain call, which is quicker to start than a stream."""
        connection = self._connection
        first, second = next(batches, Batch([], [], [])), next(batches, None)
        if second is None:
            request = pb.IngestRequest(events=first.events)
            yield first, connection.call(connection.stub.Ingest, request).receipt
        else:
            start_call = partial(connection.stub.IngestStream, metadata=connection.metadata)
            stream = IngestStream(start_call, connection.retry)
            yield from stream.receipts(chain([first, second], batches))

    def _changes(self, request: pb.WatchVerdictsRequest) -> Iterator[pb.VerdictUpdate]:
        connection = self._connection
        responses = connection.resumed_stream(
            connection.stub.WatchVerdicts, request, check_service=self.live_status
        )
        for response in responses:
            for change in response.changes:
                request.after, request.remaining = change.position, change.remaining
                connection.advance_to(change.position)
                yield change
            if response.position > request.after:
                request.after, request.remaining = response.position, 0
