"""The searches on one core, beside compiled baselines. Times are per target."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from benchmarks import plain_kernels
from benchmarks.harness import Bench, amount, remark, row
from graphexp import Snapshot, datasets
from graphexp.common.options import SearchOptions
from graphexp.engine.audit.targets.plan import chunk_size
from graphexp.engine.graph.arrays import Indices
from graphexp.engine.graph.best_trees import BestTrees
from graphexp.engine.search import best_trees
from graphexp.engine.search.methods import graph_for

_SIZE = SearchOptions().size
_BEAMS = (1, 3)
_HUB_GROWTH = 100


def greedy(bench: Bench) -> None:
    """Time GE-G on YelpChi, beside a BP run for every candidate."""
    targets = bench.yelpchi.default_targets()
    for beam in _BEAMS:
        _compare_greedy(bench, "YelpChi", bench.yelpchi, targets, beam=beam, faster=20)


def _compare_greedy(
    bench: Bench, name: str, snapshot: Snapshot, targets: Indices, *, beam: int, faster: float
) -> None:
    ours = partial(best_trees, snapshot, targets, SearchOptions(beam=beam))
    plain = partial(plain_kernels.greedy, graph_for(snapshot), targets, _SIZE, beam)
    np.testing.assert_allclose(ours().distances, plain(), rtol=1e-7, atol=1e-14)
    our_time, plain_time = (seconds / len(targets) for seconds in bench.seconds(ours, plain))
    title = f"GE-G on {name}, beam {beam} (mean distance {ours().distances.mean():.3g})"
    bench.compare(title, our_time, "compiled BP per candidate", plain_time, faster=faster)


def hub(bench: Bench) -> None:
    """Time GE-G on YelpChi with its largest product grown a hundredfold, beside plain YelpChi."""
    tables = datasets.yelpchi()
    largest_product = tables.reviews["product_id"].mode()[0]
    hub_reviews = tables.reviews.filter(product_id=largest_product)
    grown = bench.build(_with_copies(tables, hub_reviews, copies=_HUB_GROWTH - 1))
    for name, reviews in (("all reviews", tables.reviews), ("that product's reviews", hub_reviews)):
        ids = reviews["review_id"].to_list()
        for beam in _BEAMS:
            searches = _search_of(grown, ids, beam), _search_of(bench.yelpchi, ids, beam)
            grown_time, plain_time = (seconds / len(ids) for seconds in bench.seconds(*searches))
            title = f"GE-G, beam {beam}, largest product x{_HUB_GROWTH}: {name}"
            bench.compare(title, grown_time, "itself on YelpChi", plain_time, within=2)


def _with_copies(
    tables: datasets.ReviewTables, reviews: pl.DataFrame, copies: int
) -> datasets.ReviewTables:
    """Add copies of some reviews, each by a new reviewer, and no two with the same prior."""
    rng = np.random.default_rng(0)
    new_ids = pl.format("extra{}", pl.int_range(pl.len()))
    new_reviews = pl.concat([reviews] * copies).with_columns(
        review_id=new_ids,
        reviewer_id=new_ids,
        prior=pl.col("prior") * rng.uniform(0.9, 1.1, copies * len(reviews)),
    )
    reviewer_priors = rng.choice(tables.reviewers["prior"], len(new_reviews))
    new_reviewers = new_reviews.select("reviewer_id", prior=reviewer_priors)
    return tables._replace(
        reviews=pl.concat([tables.reviews, new_reviews]),
        reviewers=pl.concat([tables.reviewers, new_reviewers]),
    )


def _search_of(snapshot: Snapshot, ids: list[str], beam: int) -> Callable[[], BestTrees]:
    targets = np.sort(snapshot.find_all(ids))
    return partial(best_trees, snapshot, targets, SearchOptions(beam=beam))


def variants(bench: Bench) -> None:
    """Time GE-L and pruning on YelpZip, beside GE-G with the same beam."""
    snapshot = bench.yelp_sized(1)
    name = "YelpZip" if bench.data else "a network of YelpZip's size"
    for beam in _BEAMS:
        searches = (
            _search_in_chunks(snapshot, options)
            for options in (
                SearchOptions(beam=beam),
                SearchOptions(beam=beam, method="ge-l"),
                SearchOptions(beam=beam, prune=0.5),
            )
        )
        count = len(snapshot.default_targets())
        greedy_time, local_time, pruned_time = (
            seconds / count for seconds in bench.seconds(*searches, repeats=3)
        )
        bench.compare(f"GE-L on {name}, beam {beam}", local_time, "GE-G", greedy_time, within=2)
        title = f"GE-G with `--prune 0.5` on {name}, beam {beam}"
        bench.compare(title, pruned_time, "no pruning", greedy_time, within=4)


def _search_in_chunks(snapshot: Snapshot, options: SearchOptions) -> Callable[[], object]:
    """Return a search of all targets, in the chunks that an audit with these options has."""
    targets, step = snapshot.default_targets(), chunk_size(snapshot, options)
    chunks = [targets[first : first + step] for first in range(0, len(targets), step)]
    return lambda: [best_trees(snapshot, chunk, options) for chunk in chunks]


def graphs(bench: Bench) -> None:
    """Time GE-G on BlogCatalog and exact search on Cora, which have many classes."""
    if bench.data is None:
        remark("graphs: skipped, since it needs --data")
        return
    blogs = bench.graph("blogcatalog")
    every_fifth = blogs.default_targets()[::5].copy()
    _compare_greedy(bench, "a fifth of BlogCatalog", blogs, every_fifth, beam=1, faster=10)
    _compare_exact_on_cora(bench)


def _compare_exact_on_cora(bench: Bench) -> None:
    cora = bench.graph("cora")
    targets, graph = cora.default_targets(), graph_for(cora)
    ours = partial(best_trees, cora, targets, SearchOptions(method="exact"))
    plain = partial(plain_kernels.enumerate_trees, graph, targets, _SIZE)
    np.testing.assert_allclose(ours().distances, plain(), rtol=1e-7, atol=2e-12)
    times = bench.seconds(ours, plain, repeats=3)
    our_time, plain_time = (seconds / len(targets) for seconds in times)
    bench.compare(
        "Exact search on Cora", our_time, "compiled plain enumeration", plain_time, faster=20
    )

    exact_mean = ours().distances.mean()
    graph_by_id = plain_kernels.sorted_by_id(graph)
    greedy_mean = plain_kernels.greedy(graph_by_id, targets, _SIZE, width=1).mean()
    verdict = "at most 1/3"
    if exact_mean > greedy_mean / 3:
        verdict += ": MISSED"
    row(
        "Its mean distance",
        f"{exact_mean:.3g}",
        "greedy, ties by id",
        f"{greedy_mean:.3g}",
        f"{exact_mean / greedy_mean:.3g}x",
        verdict,
    )


def exact(bench: Bench) -> None:
    """Time exact search once on each graph, and count the trees that it proves optimal."""
    snapshots = {"YelpChi": bench.yelpchi}
    if bench.data:
        snapshots |= {name: bench.graph(name) for name in ("cora", "citeseer", "pubmed")}
    for name, snapshot in snapshots.items():
        targets = snapshot.default_targets()
        started = time.perf_counter()
        trees = best_trees(snapshot, targets, SearchOptions(method="exact"))
        seconds = time.perf_counter() - started
        proven = f"{trees.proven.sum():,} of {len(targets):,} proven"
        row(f"Exact search on {name}: {proven}", amount(seconds / len(targets), "s"))
