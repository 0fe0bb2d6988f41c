"""YelpZip as a stream: a snapshot of its older reviews, and the rest as events."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import Bench
from benchmarks.reviews import read_yelpzip
from graphexp import Client, NewReview, Snapshot, build_reviews
from graphexp.runtime.launcher.stack import Stack

NEVER_COMPACT = ("--compact-events", 999_999)


def read_reviews(bench: Bench) -> pl.DataFrame:
    """Oldest first. Review rN is the file's line N."""
    return read_yelpzip(bench.data).sort("time", maintain_order=True)


def split(reviews: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The first nine tenths, and the rest."""
    count = 9 * len(reviews) // 10
    return reviews[:count], reviews[count:]


def events_of(reviews: pl.DataFrame) -> list[NewReview]:
    return [NewReview(**row) for row in reviews.drop("label").iter_rows(named=True)]


def build_store(bench: Bench, reviews: pl.DataFrame) -> Snapshot:
    """The priors are computed, unless the table has all three columns of them."""
    sides = {}
    if "prior" in reviews:
        for kind in ("reviewer", "product"):
            sides[f"{kind}s"] = reviews.select(f"{kind}_id", prior=f"{kind}_prior").unique()
        reviews = reviews.drop("reviewer_prior", "product_prior")
    return build_reviews(reviews, **sides, out=bench.folder(), store=True)


def copy_of_store(bench: Bench, snapshot: Snapshot) -> Path:
    return shutil.copytree(snapshot.path.parents[1], bench.folder() / "store")


def column_by_id(snapshot: Snapshot, kind: str, name: str, values: np.ndarray) -> pl.DataFrame:
    """`values` has an entry for every node."""
    nodes = np.array(snapshot.nodes_of(kind))
    return pl.DataFrame({f"{kind}_id": snapshot.ids_of(nodes), name: values[nodes]})


@contextmanager
def served_live(store: Path, *flags: object, **settings: object) -> Iterator[tuple[Stack, Client]]:
    with (
        Stack(
            snapshot=store, live=True, service_flags=flags, log_level="error", **settings
        ) as stack,
        Client(stack.address, timeout=120) as client,
    ):
        yield stack, client
