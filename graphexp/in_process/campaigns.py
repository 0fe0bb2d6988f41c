"""Lists campaigns in the caller's process."""

from os import PathLike

from graphexp.common.campaigns import DEFAULT_TOP, campaigns_request
from graphexp.engine.campaigns.records import Records
from graphexp.engine.campaigns.states import check_request, select
from graphexp.engine.campaigns.stored import listed_campaigns
from graphexp.engine.live.ledger import open_with_ledger
from graphexp.engine.snapshot import Snapshot
from graphexp.v1 import audit_pb2 as pb


def find_campaigns(
    snapshot: Snapshot | str | PathLike[str], top: int = DEFAULT_TOP, *, state: str = ""
) -> list[pb.Campaign]:
    """Find reviews that look coordinated: in bursts, in lockstep, or from shared links.

    No label is used. Bursts and lockstep need ratings and times.

    Args:
        snapshot: An open snapshot, or the folder of a snapshot or of a store. A store that has been
            live answers with all the events in its ledger.
        top: The most campaigns to return.
        state: "open", "confirmed", "dismissed" or "all". By default all but the dismissed ones.

    Returns:
        The campaigns, the highest score first.

    Raises:
        InputError: `top` or `state` is wrong.
        SnapshotError: The snapshot is missing, damaged or too new.
    """
    return list(list_campaigns(snapshot, campaigns_request(top, state)).campaigns)


def list_campaigns(
    source: Snapshot | str | PathLike[str], request: pb.ListCampaignsRequest
) -> pb.ListCampaignsResponse:
    """Answer as a service on that snapshot or store would."""
    check_request(request)
    snapshot, ledger = open_with_ledger(source)
    records = Records(snapshot.store)
    if ledger is None:
        listed = listed_campaigns(snapshot, records.names)
    else:
        from graphexp.engine.live.replay import replayed  # Only this needs numba.

        graph = replayed(snapshot, ledger, ledger.last_position())
        found, position = graph.campaigns.search(records.names)
        listed = found.listed(snapshot, graph.standings.decisions, position)
    return select(listed, request, records.dismissed)
