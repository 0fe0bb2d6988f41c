"""What an erasure costs on YelpZip, and how far it moves other reviews' earlier answers."""

import time

import polars as pl

from benchmarks import yelpzip
from benchmarks.harness import Bench, remark, timed
from graphexp.engine.live.replay import graph_at
from graphexp.engine.live.switching import flagged_ids
from graphexp.engine.snapshot import store as stores

_COMPACTIONS = 3
_ACCOUNTS = 100
_PAUSE_SECONDS = 0.2


def erasure(bench: Bench) -> None:
    reviews = yelpzip.read_reviews(bench)
    built, later = yelpzip.split(reviews)
    started = time.perf_counter()
    store = yelpzip.build_store(bench, built).path.parents[1]
    build_seconds, part = time.perf_counter() - started, len(later) // _COMPACTIONS
    accounts = built["reviewer_id"].unique().sort().sample(1 + _ACCOUNTS, seed=0).to_list()
    erased_reviews = reviews.filter(pl.col("reviewer_id").is_in(accounts))["review_id"]

    with yelpzip.served_live(store, "--compact-events", part, worker_count=1) as (_, client):
        for number in range(_COMPACTIONS):
            position = client.ingest(yelpzip.events_of(later.slice(number * part, part))).position
            while client.get_snapshot().position < position - 1:
                time.sleep(_PAUSE_SECONDS)
        snapshots, appealed = len(stores.read_index(store).snapshots), position - part // 2
        before = set(flagged_ids(graph_at(store, appealed))) - set(erased_reviews)
        one = timed(lambda: client.erase(accounts[0]))
        batch = timed(lambda: client.erase(accounts[1:]))

    remark(f"A build: {build_seconds:.1f} s")
    remark(f"One account, in {snapshots} snapshots: {one:.1f} s, {one / build_seconds:.1f} builds")
    remark(f"{_ACCOUNTS} more at once, in {snapshots + 1}: {batch:.1f} s")
    changed = before ^ set(flagged_ids(graph_at(store, appealed)))
    remark(
        f"Without their {len(erased_reviews):,} reviews, {len(changed):,} others have another "
        f"verdict at a position {part // 2:,} events into an epoch, of {len(before):,} flagged"
    )
