"""Campaigns on YelpZip: those that it has, those that are planted in it, and the time they take."""

import time
from collections import Counter
from datetime import datetime, timedelta
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks import yelpzip
from benchmarks.harness import Bench, remark, row
from benchmarks.reviews import read_yelpzip, write_multiple
from graphexp import Client, NewReview, Snapshot, build_reviews, find_campaigns
from graphexp.datasets import planted_campaign
from graphexp.engine.campaigns.merging import merge
from graphexp.engine.campaigns.stored import source_of
from graphexp.engine.signals.search import Search
from graphexp.v1 import audit_pb2 as pb

_EVERY = 1_000_000
_SHUFFLES, _ROUNDS, _LIVE_BURSTS = 5, 10, 5
_ACCOUNTS, _DAYS = (10, 20, 40, 100), (3, 14, 60, 180)
_DISGUISES = {0: "plain", 5: "each behind 5 ordinary reviews"}
_FIRST_SEED = 1000  # The finder was developed on lower ones.
_EVENTS_PER_CALL, _EVENTS_PER_SECOND = 100, 2000


class _Shape(NamedTuple):
    products: int
    ordinary: int
    accounts: int
    days: int


def campaigns(bench: Bench) -> None:
    if bench.data is None:
        remark("campaigns: skipped, since it needs YelpZip; give --data.")
        return
    reviews = read_yelpzip(bench.data)
    _real(bench, reviews)
    _innocent(bench, reviews)
    _planted(bench, reviews)
    _speed(bench, reviews)
    _live(bench)


def _found_in(bench: Bench, reviews: pl.DataFrame) -> list[pb.Campaign]:
    """The build is given no labels."""
    out = bench.scratch / "campaigns"
    return find_campaigns(build_reviews(reviews.drop("label"), out=out), top=_EVERY)


def _real(bench: Bench, reviews: pl.DataFrame) -> None:
    found = _found_in(bench, reviews)

    def labels_of(some: list[pb.Campaign]) -> pl.Series:
        ids = [review_id for campaign in some for review_id in campaign.review_ids]
        return reviews.filter(pl.col("review_id").is_in(ids))["label"]

    def held_by(some: list[pb.Campaign]) -> str:
        return f"{len(labels_of(some)):,} reviews, {labels_of(some).mean():.1%} spam"

    top = labels_of(found[:100])
    is_met = len(top) >= 750 and top.mean() >= 0.65
    bench.check("YelpZip's top 100", held_by(found[:100]), "750, and 65%", is_met=is_met)
    row("Its top 20", held_by(found[:20]))
    row(f"All {len(found)}", held_by(found))
    for kind, count in Counter(campaign.kind for campaign in found).items():
        row(f"The {count} of the kind {kind}", held_by([c for c in found if c.kind == kind]))
    counts = []
    for seed in range(_SHUFFLES):
        columns = pl.col("rating").shuffle(2 * seed), pl.col("time").shuffle(2 * seed + 1)
        counts.append(len(_found_in(bench, reviews.with_columns(columns))))
    work = "Found with ratings and dates shuffled"
    bench.check(work, ", ".join(map(str, counts)), "at most 5", is_met=max(counts) <= 5)


def _innocent(bench: Bench, reviews: pl.DataFrame) -> None:
    """Each is by new accounts, whose ratings are drawn from the real ones."""
    rng, start = np.random.default_rng(0), datetime(2014, 3, 1)
    recent = reviews.filter(pl.col("time").is_between(start - timedelta(days=90), start))
    some = recent["product_id"].unique().sort().sample(20, seed=0).to_numpy()
    causes = {
        "20 opening weeks of 100 reviews": (np.repeat([f"new{n}" for n in range(20)], 100), 7),
        "a holiday of 20,000 reviews": (rng.choice(recent["product_id"].to_numpy(), 20_000), 2),
        "20 products that go viral with 60 to 300": (np.repeat(some, [60, 300] * 10), 7),
    }
    for cause, (products, days) in causes.items():
        ids = [f"innocent{number}" for number in range(len(products))]
        added = pl.DataFrame(
            {
                "review_id": ids,
                "reviewer_id": ids,
                "product_id": products.tolist(),
                "rating": rng.choice(reviews["rating"].to_numpy(), len(ids)),
                "time": [start + timedelta(int(day)) for day in rng.integers(days, size=len(ids))],
            }
        )
        found = _found_in(bench, pl.concat([reviews, added], how="diagonal"))
        ranks = [
            rank for rank, each in enumerate(found, 1) if not set(each.review_ids).isdisjoint(ids)
        ]
        row(f"The ranks of the campaigns from {cause}", ", ".join(map(str, ranks)) or "none")


def _planted(bench: Bench, reviews: pl.DataFrame) -> None:
    """Each round plants one campaign of each shape."""
    shapes = list(map(_Shape._make, product((3, 1), _DISGUISES, _ACCOUNTS, _DAYS)))
    times_found: Counter[_Shape] = Counter()
    purities = []
    for round_number in range(_ROUNDS):
        first_seed = _FIRST_SEED + round_number * len(shapes)
        tables = [
            planted_campaign(
                reviews, **shape._asdict(), name=f"c{number}-", seed=first_seed + number
            )
            for number, shape in enumerate(shapes)
        ]
        found = _found_in(bench, pl.concat([reviews, *tables], how="diagonal"))
        places = {each: place for place, one in enumerate(found) for each in one.review_ids}
        for shape, table in zip(shapes, tables, strict=True):
            bought = [each for each in table["review_id"] if "bought" in each]
            held = Counter(places[each] for each in bought if each in places).most_common(1)
            for place, count in held:
                if 2 * count >= len(bought):
                    times_found[shape] += 1
                    planted = [each.startswith("c") for each in found[place].review_ids]
                    purities.append(np.mean(planted))
    for products, ordinary, accounts in dict.fromkeys(shape[:3] for shape in shapes):
        rates = (
            times_found[_Shape(products, ordinary, accounts, days)] / _ROUNDS for days in _DAYS
        )
        work = f"{accounts} accounts on {products}, {_DISGUISES[ordinary]}, in {_DAYS} days"
        row(work, ", ".join(f"{rate:.0%}" for rate in rates))

    def recall(products: int) -> float:
        return (
            np.mean([times_found[each] for each in shapes if each.products == products]) / _ROUNDS
        )

    work = "Planted campaigns on 3 products that are found"
    bench.check(work, f"{recall(3):.1%}", "at least 90%", is_met=recall(3) >= 0.9)
    row("The same on 1 product", f"{recall(1):.1%}")
    row("Planted reviews in a campaign that holds one, on average", f"{np.mean(purities):.1%}")


def _speed(bench: Bench, reviews: pl.DataFrame) -> None:
    """A build stores what it finds, so the search is run again here."""

    def search(snapshot: Snapshot) -> None:
        merge(Search(source_of(snapshot), snapshot.index.id_of).everywhere())

    file = write_multiple(reviews, 1, bench.folder() / "reviews.csv")
    finding, building, tenfold = bench.seconds(
        partial(search, bench.yelp_sized(1)),
        partial(build_reviews, file, out=bench.folder()),
        partial(search, bench.yelp_sized(10)),
        repeats=3,
    )
    bench.compare("Finding YelpZip's campaigns", finding, "its build", building, within=1)
    bench.compare("The same at ten times the size", tenfold, "YelpZip", finding, within=12)


def _live(bench: Bench) -> None:
    """Bursts are sent between YelpZip's last reviews, and watched for while more of those come."""
    older, newer = yelpzip.split(yelpzip.read_reviews(bench))
    store = yelpzip.copy_of_store(bench, yelpzip.build_store(bench, older))
    start = newer["time"][0]
    recent = older.filter(pl.col("time") > start - timedelta(days=365))
    quiet = recent.group_by("product_id").len().filter(len=20).sort("product_id")["product_id"]
    calls = iter(newer.iter_slices(_EVENTS_PER_CALL))
    delays = []
    with (
        yelpzip.served_live(store, *yelpzip.NEVER_COMPACT) as (stack, client),
        Client(stack.address) as watcher,  # It has ingested nothing, so it waits for no position.
    ):
        for product_id in quiet[:_LIVE_BURSTS]:
            ids = [f"burst{product_id}-{number}" for number in range(10)]
            alike = {"product_id": product_id, "rating": 5, "time": start}
            client.ingest([NewReview(review_id=each, reviewer_id=each, **alike) for each in ids])
            sent = time.perf_counter()
            while not _has(watcher, ids[0]):
                client.ingest(yelpzip.events_of(next(calls)))
                time.sleep(_EVENTS_PER_CALL / _EVENTS_PER_SECOND)
            delays.append(time.perf_counter() - sent)
    work = f"Until a burst is listed, under other events: the longest of {_LIVE_BURSTS}"
    bench.check(work, f"{max(delays):.1f} s", "at most 10 s", is_met=max(delays) <= 10)


def _has(client: Client, review_id: str) -> bool:
    return any(review_id in each.review_ids for each in client.list_campaigns(top=_EVERY))
