"""The paper's table, and its curves over tree size and observed share."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.paper.data import Dataset
from benchmarks.paper.methods import measure
from benchmarks.paper.plan import Plan, Row
from benchmarks.paper.published import PUBLISHED


def table(dataset: Dataset, plan: Plan) -> Iterator[Row]:
    for row in measure(dataset, dataset.snapshot, plan):
        distance, size = PUBLISHED.get(dataset.name, {}).get(row["method"], (None, None))
        yield {**row, "paper_distance": distance, "paper_size": size}


def by_size(dataset: Dataset, plan: Plan) -> Iterator[Row]:
    for size in plan.sizes:
        capped = replace(plan.for_curves(), size=size)
        for row in measure(dataset, dataset.snapshot, capped, lime=False):
            yield {"size": size, **row}


def by_observed_share(dataset: Dataset, plan: Plan) -> Iterator[Row]:
    for share in plan.shares:
        snapshot = dataset.observing(share)
        for row in measure(dataset, snapshot, plan.for_curves()):
            yield {"observed_share": share, **row, "converged": snapshot.info().converged}
