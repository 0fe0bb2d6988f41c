"""`graphexp erase`: take accounts out of everything that is stored."""

from pathlib import Path
from typing import Annotated

import typer
from google.protobuf.json_format import Parse, ParseError

from graphexp.cli import flags
from graphexp.cli.output import remark, show, utc_time
from graphexp.common.answers import to_json
from graphexp.common.formatting import counted, printable
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb


@flags.with_groups
def erase(
    context: typer.Context,
    reviewer: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="The account to erase. You can repeat this flag."),
    ] = None,
    receipts: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Erase the accounts of the receipts that --json printed, as after restoring an "
            "older backup of the store.",
        ),
    ] = None,
    snapshot: flags.SnapshotDir = None,
    reports: Annotated[
        str | None,
        typer.Option(
            metavar="DIR",
            envvar="GRAPHEXP_REPORTS",
            help="With --snapshot: the service's --reports, if it has been given that.",
        ),
    ] = None,
    namespace: Annotated[
        str, typer.Option(envvar="GRAPHEXP_NAMESPACE", help="With --reports: its --namespace.")
    ] = "default",
    as_json: flags.Json = False,
    *,
    service: flags.Service,
) -> None:
    """Erase accounts, with their reviews, links and decisions, and print a receipt.

    It cannot be undone, and later events about them are dropped.
    The exit code is 1 if the receipt names a place that is left.
    """
    flags.check_one_source(context, snapshot, service.server)
    digests = _digests_in(receipts) if receipts else []
    if not (reviewer or digests):
        raise InputError("Name the account to erase with --reviewer ID.")
    if snapshot:
        from graphexp.client.erasing import erase_request
        from graphexp.erasure.offline import erase_offline
        from graphexp.runtime.job_queue.audits.audit_reports import Reports
        from graphexp.storage import location_of

        root = location_of(snapshot)
        kept = Reports.of_snapshot(root, namespace, chosen=reports)
        receipt = erase_offline(root, erase_request(reviewer or (), digests), kept)
        if not receipt.left:  # A frozen service that only explains leaves no trace in its store.
            remark("If a service has run on this store, start it again to have its Redis swept.")
    else:
        with service.connect() as client:
            receipt = client.erase(reviewer or (), digests=digests)
    show(to_json(receipt) if as_json else _in_words(receipt))
    if receipt.left:
        raise typer.Exit(1)


def _digests_in(path: Path) -> list[str]:
    try:
        lines = filter(str.strip, path.read_text().splitlines())
        found = [Parse(line, pb.ErasureReceipt(), ignore_unknown_fields=True) for line in lines]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check --receipts.") from None
    except (ParseError, UnicodeDecodeError):
        found = []
    if not (found and all(receipt.accounts for receipt in found)):
        raise InputError(f"{path} must have a receipt on each line, as `erase --json` prints it.")
    return [account.digest for receipt in found for account in receipt.accounts]


def _in_words(receipt: pb.ErasureReceipt) -> str:
    lines = [f"Erasure {receipt.erasure_id}, done {utc_time(receipt.finished_at)}"]
    for number, account in enumerate(receipt.accounts, 1):
        outcome = {
            "erased": f"erased, with {counted(account.reviews, 'review')}",
            "already_erased": "had been erased already",
            "unknown": "unknown: the store had no review by it, and will take none. Check the id",
        }[account.outcome]
        lines.append(f"Account {number} (digest {account.digest}): {outcome}")
    lines += [f"Not erased: {printable(place)}" for place in receipt.left]
    return "\n".join(lines)
