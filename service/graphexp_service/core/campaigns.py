"""ListCampaigns."""

from graphexp.v1 import audit_pb2 as pb
from graphexp_service.core.backend import Backend
from graphexp_service.core.call import Call
from graphexp_service.core.explaining import look_up


async def list_campaigns(
    backend: Backend, request: pb.ListCampaignsRequest, call: Call
) -> pb.ListCampaignsResponse:
    found = await look_up(backend, "campaigns", {}, call, request.min_position)
    return pb.ListCampaignsResponse.FromString(found)
