"""The method of `Client` that erases accounts."""

from collections.abc import Iterable

from graphexp.client.connection import Connection
from graphexp.common.options import is_text
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

_A_DAY_IN_SECONDS = 86_400


def erase_request(reviewer_ids: str | Iterable[str], digests: Iterable[str]) -> pb.EraseRequest:
    is_one = isinstance(reviewer_ids, str | bytes) or not isinstance(reviewer_ids, Iterable)
    ids = [reviewer_ids] if is_one else list(reviewer_ids)
    digests = list(digests)
    if not all(map(is_text, (*ids, *digests))):
        raise InputError("An account's id or digest is not text; give each as a string.")
    return pb.EraseRequest(reviewer_ids=ids, digests=digests)  # type: ignore[arg-type]


class ErasureMethods:
    _connection: Connection

    def erase(
        self,
        reviewer_id: str | Iterable[str] = (),
        *,
        digests: Iterable[str] = (),
        timeout: float = _A_DAY_IN_SECONDS,
    ) -> pb.ErasureReceipt:
        """Erase accounts, with their reviews, links and decisions, from all that is stored.

        It returns once that is done, which takes about as long as a build for each kept snapshot.
        It cannot be undone, and all later events about the accounts are dropped. If it raises, the
        erasure may go on: make the same call again, which then waits for it.

        Args:
            reviewer_id: An account's id, or up to 10,000 of them, which take little longer.
            digests: Those of accounts in earlier receipts, as after restoring an older backup.
            timeout: The most seconds to wait.

        Returns:
            The receipt. Each of its `accounts` has a `digest`, an `outcome` and its number of
            `reviews`. `left` names each place that may still hold the ids: check that.

        Raises:
            InputError: The service does not run with --live, or an id is a placeholder.
            DeadlineError: The time is up.
        """
        connection, request = self._connection, erase_request(reviewer_id, digests)
        extra_seconds = timeout - connection.timeout
        response: pb.EraseResponse = connection.call(connection.stub.Erase, request, extra_seconds)
        return response.receipt
