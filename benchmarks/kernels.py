"""The searches on one core, beside compiled baselines. Times are per target."""

from functools import partial

import numpy as np
import polars as pl

from benchmarks import plain_kernels
from benchmarks.harness import Bench, amount, remark, row, timed
from graphexp import Snapshot, datasets
from graphexp.common.options import SearchOptions
from graphexp.engine.search import best_trees
from graphexp.engine.search.methods import graph_for


def _beside_plain(
    bench: Bench, name: str, snapshot: Snapshot, targets: np.ndarray, beam: int, faster: float
) -> None:
    ours = partial(best_trees, snapshot, targets, SearchOptions(beam=beam))
    plain = partial(plain_kernels.greedy, graph_for(snapshot), targets, 5, beam)
    np.testing.assert_allclose(ours().distances, plain(), rtol=1e-7, atol=1e-14)
    fast, slow = (seconds / len(targets) for seconds in bench.seconds(ours, plain))
    work = f"GE-G on {name}, beam {beam} (mean distance {ours().distances.mean():.3g})"
    bench.compare(work, fast, "compiled BP per candidate", slow, faster=faster)


def greedy(bench: Bench) -> None:
    for beam in (1, 3):
        _beside_plain(bench, "YelpChi", bench.yelpchi, bench.yelpchi.default_targets(), beam, 20)


def hub(bench: Bench) -> None:
    """The largest product gains 99 times its reviews, by new accounts, no two priors alike."""
    tables, rng = datasets.yelpchi(), np.random.default_rng(0)
    product = tables.reviews["product_id"].mode()[0]
    own = tables.reviews.filter(product_id=product)
    extra = pl.concat([own] * 99).with_columns(
        review_id=pl.format("extra{}", pl.int_range(pl.len())),
        reviewer_id=pl.format("extra{}", pl.int_range(pl.len())),
        prior=pl.col("prior") * rng.uniform(0.9, 1.1, 99 * len(own)),
    )
    accounts = extra.select("reviewer_id", prior=rng.choice(tables.reviewers["prior"], len(extra)))
    grown = bench.build(
        tables._replace(
            reviews=pl.concat([tables.reviews, extra]),
            reviewers=pl.concat([tables.reviewers, accounts]),
        )
    )
    for which, ids in (("all reviews", tables.reviews), ("that product's reviews", own)):
        for beam in (1, 3):
            runs = (
                partial(
                    best_trees,
                    snapshot,
                    np.sort(snapshot.find_all(ids["review_id"].to_list())),
                    SearchOptions(beam=beam),
                )
                for snapshot in (grown, bench.yelpchi)
            )
            big, small = (seconds / len(ids) for seconds in bench.seconds(*runs))
            bench.compare(
                f"GE-G, beam {beam}, largest product x100: {which}",
                big,
                "itself on YelpChi",
                small,
                within=2,
            )


def graphs(bench: Bench) -> None:
    if bench.data is None:
        return remark("graphs: skipped, since it needs --data")
    blogs = bench.graph("blogcatalog")
    _beside_plain(
        bench, "a fifth of BlogCatalog", blogs, blogs.default_targets()[::5].copy(), 1, 10
    )

    cora = bench.graph("cora")
    targets, graph = cora.default_targets(), graph_for(cora)
    ours = partial(best_trees, cora, targets, SearchOptions(method="exact"))
    plain = partial(plain_kernels.enumerate_trees, graph, targets, 5)
    np.testing.assert_allclose(ours().distances, plain(), rtol=1e-7, atol=2e-12)
    fast, slow = (seconds / len(targets) for seconds in bench.seconds(ours, plain, repeats=3))
    bench.compare("Exact search on Cora", fast, "compiled plain enumeration", slow, faster=20)
    best, by_id = (
        ours().distances.mean(),
        plain_kernels.greedy(plain_kernels.sorted_by_id(graph), targets, 5, 1).mean(),
    )
    verdict = "at most 1/3" + ": MISSED" * int(best > by_id / 3)
    row(
        "Its mean distance",
        f"{best:.3g}",
        "greedy, ties by id",
        f"{by_id:.3g}",
        f"{best / by_id:.3g}x",
        verdict,
    )


def exact(bench: Bench) -> None:
    names = ("cora", "citeseer", "pubmed") if bench.data else ()
    for name, snapshot in (
        ("YelpChi", bench.yelpchi),
        *((name, bench.graph(name)) for name in names),
    ):
        found, targets = [], snapshot.default_targets()
        search = partial(best_trees, snapshot, targets, SearchOptions(method="exact"))
        seconds = timed(lambda found=found, search=search: found.append(search()))
        proven = f"{found[0].proven.sum():,} of {len(targets):,} proven"
        row(f"Exact search on {name}: {proven}", amount(seconds / len(targets), "s"))
