"""The methods of `Client` that list campaigns."""

from graphexp.client.connection import Connection
from graphexp.common.campaigns import DEFAULT_TOP, campaign_request, campaigns_request
from graphexp.v1 import audit_pb2 as pb


class CampaignMethods:
    _connection: Connection

    def list_campaigns(self, top: int = DEFAULT_TOP, *, state: str = "") -> list[pb.Campaign]:
        """List the groups of reviews that look coordinated.

        Args:
            top: The most to return.
            state: "open", "confirmed", "dismissed" or "all". By default, the open and the
                confirmed ones.

        Returns:
            The campaigns, the highest score first.

        Raises:
            InputError: `top` or `state` is wrong.
        """
        return list(self.query_campaigns(campaigns_request(top, state)).campaigns)

    def get_campaign(self, campaign_id: str) -> pb.Campaign:
        """Get one campaign, whatever its state.

        Args:
            campaign_id: An id that it has or had.

        Returns:
            The campaign. If it has merged into another, that one.

        Raises:
            NotFoundError: There is no such campaign.
        """
        return self.query_campaigns(campaign_request(campaign_id)).campaigns[0]

    def query_campaigns(self, request: pb.ListCampaignsRequest) -> pb.ListCampaignsResponse:
        """Get the whole answer to a request, in as many calls as its size takes.

        Args:
            request: Which campaigns to list.

        Returns:
            The `campaigns`, the `total` that match, the `position`, and a `note` on what could not
            be looked for.

        Raises:
            InputError: The request is wrong.
            NotFoundError: It names a campaign that does not exist.
        """
        connection = self._connection
        rest = pb.ListCampaignsRequest(top=DEFAULT_TOP)
        rest.MergeFrom(request)
        rest.min_position = max(request.min_position, connection.position)
        whole = part = connection.call(connection.stub.ListCampaigns, rest)
        while 0 < len(part.campaigns) < min(rest.top, part.total - rest.skip):
            rest.top -= len(part.campaigns)
            rest.skip += len(part.campaigns)
            part = connection.call(connection.stub.ListCampaigns, rest)
            # On a live graph, a campaign may have moved down the list between the calls.
            listed = {campaign.id for campaign in whole.campaigns}
            whole.campaigns.extend(each for each in part.campaigns if each.id not in listed)
        return whole
