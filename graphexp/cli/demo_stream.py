"""The last part of `graphexp demo`: reviews arrive as a stream, and an earlier verdict flips."""

import tempfile
import time
from pathlib import Path

import polars as pl

from graphexp.cli.output import show, terminal_style
from graphexp.client import Client
from graphexp.common.events import Event, Label, NewReview
from graphexp.common.formatting import format_probability
from graphexp.datasets import ReviewTables
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.live.ledger import Ledger
from graphexp.errors import UnavailableError
from graphexp.in_process.explain import explain
from graphexp.inputs.building import build_reviews
from graphexp.outputs.terminal.explanation import explanation_text
from graphexp.runtime.launcher.stack import Stack
from graphexp.v1 import audit_pb2 as pb

_STREAMED_SHARE = 0.1
_ARCHIVE_PATIENCE_SECONDS = 30


def show_stream(tables: ReviewTables) -> None:
    """Serve a snapshot that lacks a tenth of the reviews, and ingest those with their labels."""
    reviews = tables.reviews.sample(fraction=1, shuffle=True, seed=0)
    streamed_count = int(_STREAMED_SHARE * len(reviews))
    streamed, stored = reviews[:streamed_count], reviews[streamed_count:]
    with tempfile.TemporaryDirectory(prefix="graphexp-demo-") as folder:
        store = Path(folder)
        # The tables of reviewers and products also have the priors of those still to come.
        build_reviews(**tables._replace(reviews=stored)._asdict(), out=store, store=True)
        with (
            Stack(snapshot=store, live=True, log_level="error") as stack,
            Client(stack.address) as client,
        ):
            started = time.perf_counter()
            client.ingest(_events(streamed))
            client.live_status(wait=True)
            seconds = time.perf_counter() - started
            show(f"Started from {len(stored):,} reviews.")
            show(f"Ingested {len(streamed):,} more and their labels in {seconds:.1f} s.")
            stored_spam = set(stored.filter(label="spam")["review_id"])
            changes = client.watch(after=0)
            flip = next(each for each in changes if each.review_id in stored_spam)
            _await_archive(store, flip.position)
            _show_flip(store, flip, client.get_snapshot())


def _events(reviews: pl.DataFrame) -> list[Event]:
    events: list[Event] = []
    for row in reviews.iter_rows(named=True):
        ids = {name: row[name] for name in ("review_id", "reviewer_id", "product_id")}
        events.append(NewReview(**ids, prior=row["prior"]))
        events.append(Label(review_id=row["review_id"], spam=row["label"] == "spam"))
    return events


def _await_archive(store: Path, position: int) -> None:
    deadline = time.monotonic() + _ARCHIVE_PATIENCE_SECONDS
    while Ledger(store).last_position() < position:
        if time.monotonic() > deadline:
            raise UnavailableError("No worker has archived the events; see their messages above.")
        time.sleep(0.1)


def _show_flip(store: Path, flip: pb.VerdictUpdate, info: pb.SnapshotInfo) -> None:
    positions = flip.position - 1, flip.position
    before, after = (explain(store, flip.review_id, at=position)[0] for position in positions)
    verdict = "became flagged" if flip.flagged else "stopped being flagged"
    old_belief, new_belief = (format_probability(each.belief[SPAM]) for each in (before, after))
    show(f"\nThe watch stream: review {flip.review_id} {verdict} at position {flip.position}.")
    show(f"The cause was the arrival of review {flip.cause_id}.")
    show(f"{flip.review_id} is labelled spam. Its belief went from {old_belief} to {new_belief}.")
    for moment, explanation in (("Just before", before), ("Just after", after)):
        show(f"\n{moment}, as `graphexp explain --at {explanation.position}` gives it again:\n")
        show(explanation_text(explanation, info, **terminal_style()))
