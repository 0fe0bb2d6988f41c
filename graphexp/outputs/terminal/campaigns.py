"""Campaigns in the terminal."""

from graphexp.common.formatting import counted, printable
from graphexp.outputs import campaigns as words
from graphexp.outputs.terminal.screen import INDENT, Screen
from graphexp.v1 import audit_pb2 as pb


def campaigns_text(
    response: pb.ListCampaignsResponse, state: str, *, color: bool, width: int
) -> str:
    """Returns a few lines on each. `state` is that of the request."""
    screen = Screen(color=color, width=width)
    for campaign in response.campaigns:
        _draw_summary(screen, campaign)
    screen.blank_line()
    shown = len(response.campaigns)
    if not shown:
        screen.paragraph(words.none_text(state))
    elif shown < response.total:
        screen.paragraph(f"{shown:,} of {counted(response.total, 'campaign')}; --top gives more.")
    if shown:
        screen.paragraph(f"{words.SCORE_NOTE} Give a campaign's id for its reviews.", "dim")
    if response.note:
        screen.paragraph(printable(response.note), "yellow")
    return screen.text()


def campaign_text(campaign: pb.Campaign, *, color: bool, width: int) -> str:
    """Returns all that is known of one."""
    screen = Screen(color=color, width=width)
    _draw_summary(screen, campaign)
    if len(campaign.signals) > 1:
        screen.heading("Its signals")
        rows = [
            (words.kind_name(signal.kind), words.score_text(signal.score), printable(signal.reason))
            for signal in campaign.signals
        ]
        screen.table(("", "score", ""), rows, "<><")
    still_open = set(campaign.open_review_ids)
    for title, ids in (
        ("Products", campaign.product_ids),
        ("Links", [f"{link.kind} {link.id}" for link in campaign.links]),
        ("Accounts", campaign.reviewer_ids),
        ("Open reviews", campaign.open_review_ids),
        ("Decided or dismissed", [each for each in campaign.review_ids if each not in still_open]),
    ):
        if ids:
            screen.heading(title)
            screen.paragraph(", ".join(map(printable, ids)), prefix=INDENT)
    return screen.text()


def _draw_summary(screen: Screen, campaign: pb.Campaign) -> None:
    screen.heading(
        f"{printable(campaign.id)}: {words.kind_name(campaign.kind)}, score "
        f"{words.score_text(campaign.score)}, {campaign.state}"
    )
    screen.paragraph(printable(campaign.reason), prefix=INDENT)
    screen.paragraph(words.status_text(campaign), "dim", INDENT)
