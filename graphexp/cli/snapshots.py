"""`graphexp snapshots`: look after the snapshots in a store."""

import json
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from graphexp.cli import flags
from graphexp.cli.output import utc_time
from graphexp.common.durable import writing_to
from graphexp.common.program import new_app
from graphexp.common.times import SECONDS_PER_DAY, SECONDS_PER_HOUR
from graphexp.engine.live.ledger import Ledger, retention
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.shadows.switches import roll_back
from graphexp.engine.snapshot import cleaning, result_files, store
from graphexp.errors import InputError
from graphexp.outputs.detectors import switch_sentences
from graphexp.storage import location_of

snapshots = new_app("List, roll back or clean up a snapshot store.")

Store = Annotated[
    str,
    typer.Argument(
        metavar="STORE", help="The store's folder or URL, as given to `graphexp build --out`."
    ),
]


@snapshots.command("list")
def list_snapshots(path: Store, as_json: flags.Json = False) -> None:
    """List the snapshots, oldest first."""
    index = store.read_numbered_index(location_of(path))
    for entry in index.snapshots:
        is_current = entry.id == index.current
        if as_json:
            print(json.dumps({**asdict(entry), "current": is_current}))
        else:
            mark = "  current" if is_current else ""
            print(f"{entry.id}  {utc_time(entry.published)}  build {entry.build}{mark}")


@snapshots.command()
@flags.with_groups
def rollback(
    path: Annotated[
        str | None,
        typer.Argument(metavar="[STORE]", help="The store's folder or URL. Or give --server."),
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(
            metavar="ID",
            help="The snapshot to make current. Default: the build before the current one.",
        ),
    ] = None,
    snapshot: Annotated[
        str | None, typer.Option(metavar="STORE", help="The store, as other commands take it.")
    ] = None,
    *,
    service: flags.Service,
) -> None:
    """Go back to an earlier build's tables, detector and threshold. Every event is kept.

    It undoes a promotion too. Running services and workers switch to it.
    """
    if path and snapshot:
        raise InputError("Give the store once: as the argument, or with --snapshot.")
    path = path or snapshot
    if path is None:
        if service.server is None:
            raise InputError("Give the store's folder or URL, or --server HOST:PORT.")
        with service.connect() as client:
            print("\n".join(switch_sentences(client.roll_back(to))))
        return
    root = location_of(path)
    restored = roll_back(root, to)
    print(f"{restored.id} is current")
    if Ledger(root).has_news_for(restored):
        print("Every later event still counts. A live service folds them in, and then switches.")


@snapshots.command()
def clean(
    path: Store,
    keep: Annotated[int, typer.Option(min=0, help="Keep this many of the newest snapshots.")] = 3,
    hours: Annotated[
        float,
        typer.Option(
            min=0,
            help="Keep every snapshot that was current within this many hours, since audits may "
            "still need it. Results of large audits are kept for this long after they expire.",
        ),
    ] = 48,
    appeal_days: Annotated[
        float,
        typer.Option(
            min=0,
            help="If the store has been live, keep what `explain --at` needs for every answer "
            "given within this many days.",
        ),
    ] = 30,
) -> None:
    """Delete old snapshots, the ids of removed reviews that only they held, and old results."""
    root = location_of(path)
    ledger = Ledger(root)
    needed = retention.needed_snapshots(ledger, appeal_days * SECONDS_PER_DAY)
    deleted_ids = cleaning.clean(
        root, keep=keep, retired_for=hours * SECONDS_PER_HOUR, needed=needed
    )
    Shadows(root).delete_strays()
    blanked_events = retention.forget_removed(ledger)
    with writing_to(path) if isinstance(root, Path) else nullcontext():
        expired_audits = result_files.delete_expired(root, margin=hours * SECONDS_PER_HOUR)
    for snapshot_id in deleted_ids:
        print(f"Deleted {snapshot_id}")
    if blanked_events:
        print(f"Blanked {blanked_events:,} events about reviews that no snapshot has any longer")
    for audit_id in expired_audits:
        print(f"Deleted the results of audit {audit_id}")
    if not (deleted_ids or blanked_events or expired_audits):
        print("Nothing is old enough to delete.")
