"""`graphexp campaigns`: the groups of reviews that look coordinated."""

from typing import Annotated

import typer

from graphexp.cli import flags
from graphexp.cli.output import remark, show, terminal_style
from graphexp.common.answers import to_json
from graphexp.common.campaigns import DEFAULT_TOP, campaign_request, campaigns_request
from graphexp.common.formatting import printable
from graphexp.outputs.terminal.campaigns import campaign_text, campaigns_text


@flags.with_groups
def campaigns(
    context: typer.Context,
    campaign_id: Annotated[
        str | None,
        typer.Argument(metavar="[ID]", help="Show this campaign, with its reviews and accounts."),
    ] = None,
    snapshot: flags.SnapshotDir = None,
    top: Annotated[int, typer.Option(metavar="N", help="The most to list.")] = DEFAULT_TOP,
    state: Annotated[
        str,
        typer.Option(
            help="open, confirmed, dismissed or all. By default, the open and the confirmed ones.",
            show_default=False,
        ),
    ] = "",
    as_json: flags.Json = False,
    *,
    service: flags.Service,
) -> None:
    """List the groups of reviews that look coordinated, worst first."""
    flags.check_one_source(context, snapshot, service.server)
    request = campaigns_request(top, state)
    if campaign_id is not None:
        request = campaign_request(campaign_id)
    if snapshot:
        from graphexp.in_process.campaigns import list_campaigns

        response = list_campaigns(snapshot, request)
    else:
        with service.connect() as client:
            response = client.query_campaigns(request)

    if as_json:
        if response.note:
            remark(printable(response.note))
        for campaign in response.campaigns:
            show(to_json(campaign))
    elif campaign_id:
        show(campaign_text(response.campaigns[0], **terminal_style()))
    else:
        show(campaigns_text(response, state, **terminal_style()))
