"""Applies dismissals to the campaigns that were found, and picks those that a request asks for."""

from collections.abc import Set

from graphexp.common.campaigns import (
    CONFIRMED,
    DEFAULT_TOP,
    DISMISSED,
    OPEN,
    check_top,
    states_of_choice,
)
from graphexp.engine.graph.digests import id_digest
from graphexp.errors import NotFoundError, quoted
from graphexp.v1 import audit_pb2 as pb


def select(
    found: pb.ListCampaignsResponse, request: pb.ListCampaignsRequest, dismissed: Set[int]
) -> pb.ListCampaignsResponse:
    """Answer the request. `found` stays as it is.

    Args:
        found: All campaigns, worst first, without their states.
        request: Its `min_position` is left to the caller.
        dismissed: The digests of the dismissed reviews' ids.
    """
    check_request(request)
    if request.campaign_id:
        matching = [_with_id(found, request.campaign_id)]
    else:
        states = states_of_choice(request.state)
        matching = [
            campaign
            for campaign in found.campaigns
            # Of one whose reviews have all been removed, nothing is left to act on.
            if campaign.review_ids and state_of(campaign, dismissed) in states
        ]
    top = request.top if request.HasField("top") else DEFAULT_TOP
    response = pb.ListCampaignsResponse(
        campaigns=matching[request.skip : request.skip + top],
        total=len(matching),
        position=found.position,
        note=found.note,
    )
    for campaign in response.campaigns:
        apply_dismissals(campaign, dismissed)
    return response


def check_request(request: pb.ListCampaignsRequest) -> None:
    states_of_choice(request.state)
    if request.HasField("top"):
        check_top(request.top)


def open_reviews_of(campaign: pb.Campaign, dismissed: Set[int]) -> list[str]:
    return [each for each in campaign.open_review_ids if id_digest(each) not in dismissed]


def state_of(campaign: pb.Campaign, dismissed: Set[int]) -> str:
    return OPEN if open_reviews_of(campaign, dismissed) else _settled_state(campaign)


def _settled_state(campaign: pb.Campaign) -> str:
    return CONFIRMED if campaign.spam_reviews or campaign.removed_spam_reviews else DISMISSED


def apply_dismissals(campaign: pb.Campaign, dismissed: Set[int]) -> None:
    """Move those of its open reviews that are dismissed to `dismissed_reviews`, and set `state`."""
    still_open = open_reviews_of(campaign, dismissed)
    campaign.dismissed_reviews += len(campaign.open_review_ids) - len(still_open)
    campaign.open_review_ids[:] = still_open
    campaign.state = OPEN if still_open else _settled_state(campaign)


def _with_id(found: pb.ListCampaignsResponse, campaign_id: str) -> pb.Campaign:
    """The campaign that has the id comes before one that had it."""
    having = [campaign for campaign in found.campaigns if campaign.id == campaign_id]
    having = having or [each for each in found.campaigns if campaign_id in each.other_ids]
    if not having:
        raise NotFoundError(
            f"There is no campaign {quoted(campaign_id)}. Its reviews may no longer stand out; "
            "list the campaigns to see those that do."
        )
    if not having[0].review_ids:
        raise NotFoundError(
            f"All the reviews of campaign {quoted(campaign_id)} have been removed, so nothing is "
            "left to act on."
        )
    return having[0]
