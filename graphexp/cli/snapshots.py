"""`graphexp snapshots`: a snapshot store."""

import json
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from graphexp.cli import common
from graphexp.common.program import new_app
from graphexp.engine.snapshot import open_snapshot, store

snapshots = new_app("List, roll back or clean up a snapshot store.")

Store = Annotated[
    Path, typer.Argument(metavar="STORE", help="As given to `graphexp build --store --out`.")
]


@snapshots.command("list")
def list_(root: Store, as_json: common.Json = False) -> None:
    """List the snapshots, oldest first."""
    index = store.read_index(root)
    for entry in index.snapshots:
        current = entry.id == index.current
        when = datetime.fromtimestamp(entry.published, UTC).strftime("%Y-%m-%d %H:%M:%SZ")
        line = f"{entry.id}  {when}" + "  current" * current
        print(json.dumps({**asdict(entry), "current": current}) if as_json else line)


@snapshots.command()
def rollback(
    root: Store,
    to: Annotated[
        str | None,
        typer.Option(metavar="ID", help="By default, the one published before the current one."),
    ] = None,
) -> None:
    """Make another snapshot current. Running services and workers follow."""
    store.read_index(root)
    snapshot = open_snapshot(store.folder_of(root, to or store.previous(root)))
    store.select(root, snapshot.id)
    print(f"{snapshot.id} is current")


@snapshots.command()
def clean(
    root: Store,
    keep: Annotated[int, typer.Option(min=0, help="Spare this many of the newest.")] = 3,
    hours: Annotated[
        float,
        typer.Option(
            min=0, help="Spare any that was current this recently: audits may still need it."
        ),
    ] = 48,
) -> None:
    """Delete old snapshots, never the current one."""
    gone = store.clean(root, keep=keep, retired_for=3600 * hours)
    print(
        "\n".join(f"Deleted {snapshot_id}" for snapshot_id in gone)
        or "Nothing is old enough to delete."
    )
