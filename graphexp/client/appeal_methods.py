"""The method of `Client` that answers an appeal."""

from os import PathLike

from graphexp.client.connection import Connection
from graphexp.common.appeal_template import read_template
from graphexp.common.appeals import LONGEST_APPEAL_SECONDS, appeal_request
from graphexp.common.times import Time
from graphexp.v1 import audit_pb2 as pb


class AppealMethods:
    _connection: Connection

    def appeal(
        self,
        review_id: str,
        *,
        on: Time | None = None,
        template: str | PathLike[str] | None = None,
    ) -> pb.Appeal:
        """Get a review's history, and a draft of a statement for its author.

        It reflects every event that was acknowledged before. It takes seconds, and may take ten
        minutes beyond the client's timeout.

        Args:
            review_id: The review, which may have been removed.
            on: The time whose state the appeal is about; by default now. Give a datetime, a date,
                ISO 8601 text or Unix seconds. A bare date is the end of that day, in UTC.
            template: A file with your texts for the statement, in place of the service's.

        Returns:
            `for_team`, with the `history` and the `explanation` as of then, and `for_author`, whose
            `text` is a draft of the statement. Only that is fit to be sent.

        Raises:
            InputError: The time or the template is wrong, or the graph has no reviews.
            NotFoundError: The store keeps nothing of such a review.
            LimitError: Too many appeals are waiting.
        """
        request, connection = appeal_request(review_id, on), self._connection
        request.template = read_template(template)
        response = connection.call(connection.stub.GetAppeal, request, LONGEST_APPEAL_SECONDS)
        return response.appeal
