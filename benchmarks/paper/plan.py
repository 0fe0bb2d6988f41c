"""How much of each experiment to run."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from benchmarks.paper.deepwalk import Training
from graphexp.common.options import SearchOptions

Row = dict[str, str | float | None]
"""One line of an experiment's CSV file."""

SMALL_BUDGET = 20_000
"""For exact search in the curves, and on dense graphs, where even the default falls short."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The defaults are the table's. None stands for all the paper's targets."""

    cache: Path
    seed: int = 0
    training: Training
    targets: int | None = None
    curve_targets: int = 1000
    lime_targets: int | None = None
    size: int = 5
    budget: int = SearchOptions().budget
    sizes: tuple[int, ...] = (2, 3, 4, 5, 6, 7)
    shares: tuple[float, ...] = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
    rates: tuple[float, ...] = (0.0, 0.01, 0.2, 0.4, 0.6, 0.8, 0.9, 0.99)
    repeats: int = 5

    def quick(self) -> Self:
        return replace(
            self,
            training=self.training._replace(walks=1, length=10),
            targets=200,
            curve_targets=50,
            lime_targets=20,
            sizes=(2, 3, 5),
            shares=(0.1, 0.5, 0.9),
            rates=(0.0, 0.5, 0.99),
            repeats=1,
        )

    def for_curves(self) -> Self:
        return replace(
            self,
            targets=self.curve_targets,
            lime_targets=self.lime_targets or 100,
            budget=SMALL_BUDGET,
        )
