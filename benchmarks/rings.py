"""What links and decisions do, on rings, households and a hub that are planted in YelpZip.

No labelled public set has both reviews and devices. A planted review copies the product, rating and
date of a random genuine one, so that nothing but its device gives it away.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
import polars as pl

from benchmarks.harness import Bench, remark, row, timed
from benchmarks.reviews import read_yelpzip
from graphexp import Decision, NewReview, build_reviews, find_campaigns
from graphexp.common.events import Event, event_to_proto
from graphexp.common.formatting import counted
from graphexp.common.options import SearchOptions
from graphexp.engine.explainers import LiveExplainer
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.switching import flagged_ids
from graphexp.v1 import log_pb2

_SHAPES = ((10, 1), (20, 2), (40, 3), (100, 6))
"""A ring's accounts, and its devices. Each of its reviews is from a random one of those."""
_RINGS_PER_SHAPE = 10
_HUB_ACCOUNTS, _BANNED_ON_HUB, _HOUSEHOLD_ACCOUNTS = 50_000, 1000, 30_000
_HUB = "198.51.100.1"
_TIMED_EVENTS = 2000
_SETTLE = log_pb2.LoggedEvent(settle=log_pb2.Settle())


def rings(bench: Bench) -> None:
    if bench.data is None:
        remark("rings: skipped, since it needs YelpZip; give --data.")
        return
    rng, real = np.random.default_rng(0), read_yelpzip(bench.data)
    accounts = real["reviewer_id"].unique(maintain_order=True).shuffle(seed=0)
    on_hub, at_home = accounts[:_HUB_ACCOUNTS], accounts[-_HOUSEHOLD_ACCOUNTS:]
    homes = np.repeat(np.arange(len(at_home)), rng.integers(2, 6, len(at_home)))[: len(at_home)]
    real = real.with_columns(
        ip=pl.when(pl.col("reviewer_id").is_in(on_hub.implode())).then(pl.lit(_HUB)),
        device=pl.col("reviewer_id").replace_strict(
            at_home, [f"home{home}" for home in homes], default=None
        ),
    )
    planted = _planted(real.filter(~pl.col("label")), rng)
    reviews = pl.concat([real, planted.drop("ring", "accounts")], how="diagonal")
    links = {"device": "device", "ip": "ip"}
    linked = LiveGraph(build_reviews(reviews, links=links, out=bench.folder()))
    unlinked = LiveGraph(build_reviews(reviews.drop(*links), centred=True, out=bench.folder()))

    _households(bench, real.filter(pl.col("device").is_not_null()), linked, unlinked)
    _as_campaigns(bench, planted, linked)
    _rings(bench, planted, linked, unlinked)
    banned = on_hub[:_BANNED_ON_HUB]
    others = real.filter(pl.col("ip").is_not_null(), ~pl.col("reviewer_id").is_in(banned.implode()))
    for graph in (linked, unlinked):
        _apply(graph, (Decision(target_id=each, kind="reviewer", spam=True) for each in banned))
    _hub(bench, others, linked, unlinked)


def _planted(genuine: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    rows = []
    for number, (accounts, devices) in enumerate(_SHAPES * _RINGS_PER_SHAPE):
        for account in range(accounts):
            for _ in range(rng.integers(2, 6)):
                device = f"ring{number}-device{rng.integers(devices)}"
                rows.append(
                    (f"planted{len(rows)}", f"ring{number}-{account}", device, number, accounts)
                )
    names = ["review_id", "reviewer_id", "device", "ring", "accounts"]
    copied = genuine.select("product_id", "rating", "time").sample(len(rows), seed=0)
    return pl.DataFrame(rows, names, orient="row").hstack(copied).with_columns(label=True)


def _apply(graph: LiveGraph, events: Iterable[Event]) -> None:
    graph.apply(_logged(events))
    while not graph.is_settled:
        graph.apply([_SETTLE])


def _logged(events: Iterable[Event]) -> list[log_pb2.LoggedEvent]:
    serialised = (event_to_proto(event).SerializeToString() for event in events)
    return list(map(log_pb2.LoggedEvent.FromString, serialised))


def _are_flagged(graph: LiveGraph) -> pl.Expr:
    return pl.col("review_id").is_in(flagged_ids(graph).implode())


def _flag_rate(reviews: pl.DataFrame, graph: LiveGraph) -> float:
    return reviews.select(_are_flagged(graph).mean()).item()


def _households(
    bench: Bench, reviews: pl.DataFrame, linked: LiveGraph, unlinked: LiveGraph
) -> None:
    rate, without = _flag_rate(reviews, linked), _flag_rate(reviews, unlinked)
    found = f"{rate:.2%}; {without:.2%} without links"
    bench.check("Households' reviews flagged", found, "no more", is_met=rate - without < 0.001)


def _as_campaigns(bench: Bench, planted: pl.DataFrame, linked: LiveGraph) -> None:
    found = [each for each in find_campaigns(linked.snapshot, top=10_000) if each.links]
    held = {review_id for each in found for review_id in each.review_ids}
    shares = planted.group_by("ring").agg(pl.col("review_id").is_in(list(held)).mean())
    recall = (shares["review_id"] >= 0.5).mean()
    work = "Rings that are found as campaigns before any decision"
    bench.check(work, f"{recall:.1%}", "at least 90%", is_met=recall >= 0.9)
    others = held.difference(planted["review_id"])
    row("Their campaigns, and the other reviews in any with a link", f"{len(found)}, {len(others)}")


def _rings(bench: Bench, planted: pl.DataFrame, linked: LiveGraph, unlinked: LiveGraph) -> None:
    found = f"{_flag_rate(planted, linked):.1%}; {_flag_rate(planted, unlinked):.1%} without links"
    row("Rings' reviews flagged before any decision", found)
    banned = planted.unique("ring", keep="first", maintain_order=True)["reviewer_id"]
    for graph in (linked, unlinked):
        _apply(graph, (Decision(target_id=each, kind="reviewer", spam=True) for each in banned))
    others = planted.filter(~pl.col("reviewer_id").is_in(banned.implode()))
    answers = LiveExplainer(linked).explain_each(others["review_id"], SearchOptions())
    shown = [any(node.kind == "device" for node in each.trees[0].nodes) for each in answers]
    others = others.with_columns(flagged=_are_flagged(linked), shown=pl.Series(shown))
    for accounts, devices in _SHAPES:
        of_shape = others.filter(accounts=accounts)
        worst = of_shape.group_by("ring").agg(pl.col("flagged").mean())["flagged"].min()
        rate, in_tree = of_shape["flagged"].mean(), of_shape.filter("flagged")["shown"].mean()
        work = f"Rings of {accounts} accounts on {counted(devices, 'device')}, one account banned"
        found = f"{rate:.1%} flagged, at worst {worst:.1%}; {in_tree:.1%} of trees show a device"
        bench.check(work, found, "90%", is_met=min(rate, in_tree) >= 0.9)


def _hub(bench: Bench, reviews: pl.DataFrame, linked: LiveGraph, unlinked: LiveGraph) -> None:
    rate, without = _flag_rate(reviews, linked), _flag_rate(reviews, unlinked)
    work = f"Flagged on an address with {_HUB_ACCOUNTS:,} accounts, {_BANNED_ON_HUB:,} banned"
    found = f"{rate:.2%}; {without:.2%} without links"
    bench.check(work, found, "within a point", is_met=abs(rate - without) < 0.01)
    samples = reviews.select("product_id", "rating", "time").sample(_TIMED_EVENTS, seed=0)

    def seconds(*, is_on_hub: bool) -> float:
        names = (f"new{linked.position}-{number}" for number in range(_TIMED_EVENTS))
        events = _logged(
            NewReview(
                review_id=name,
                reviewer_id=name,
                links={"ip": _HUB if is_on_hub else name},
                **fields,
            )
            for name, fields in zip(names, samples.iter_rows(named=True), strict=True)
        )
        return timed(partial(linked.apply, events)) / _TIMED_EVENTS

    on_hub, usual = bench.medians(*(partial(seconds, is_on_hub=each) for each in (True, False)))
    bench.compare(
        "An event on that address", on_hub, "One on an address of its own", usual, within=10
    )
