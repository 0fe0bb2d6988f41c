"""Runs experiments, and writes each one's data and picture as soon as it ends."""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from benchmarks.paper import differences, faithfulness, pictures, speed, text
from benchmarks.paper.data import CITATION_GRAPHS, TITLES, Dataset
from benchmarks.paper.deepwalk import Training
from benchmarks.paper.plan import Plan, Row
from graphexp.errors import InputError


class Experiment(NamedTuple):
    rows: Callable[[Dataset, Plan], Iterator[Row]]
    datasets: Sequence[str]
    show: Callable[[pl.DataFrame], str] | None = text.plain
    draw: Callable[[pl.DataFrame, Path], None] | None = None


_GRAPHS = (*CITATION_GRAPHS, "blogcatalog")
EXPERIMENTS = {
    "table": Experiment(faithfulness.table, tuple(TITLES), text.beside_the_paper),
    "size": Experiment(faithfulness.by_size, ("yelpchi", *_GRAPHS), None, pictures.by_size),
    "observed": Experiment(
        faithfulness.by_observed_share, CITATION_GRAPHS, None, pictures.by_observed_share
    ),
    "causes": Experiment(differences.causes, _GRAPHS),
    "readings": Experiment(differences.readings, _GRAPHS),
    "fixed-points": Experiment(differences.fixed_points, CITATION_GRAPHS),
    "pruning": Experiment(speed.by_pruning_rate, ("yelpchi",), draw=pictures.by_pruning_rate),
    "cores": Experiment(speed.by_cores, ("yelpchi",), draw=pictures.by_cores),
}


def run(
    data: Path, out: Path, only: Sequence[str], datasets: Sequence[str], *, seed: int, quick: bool
) -> None:
    """Empty `only` and `datasets` mean all."""
    work = _work(only, datasets)
    plan = Plan(cache=out / "cache", seed=seed, training=Training(seed=seed))
    # A quick look must not overwrite a full run's results.
    plan, out = (plan.quick(), out / "quick") if quick else (plan, out)
    with tempfile.TemporaryDirectory(prefix="graphexp-paper-") as scratch:
        needed = dict.fromkeys(name for names in work.values() for name in names)
        sources = {name: Dataset(name, data / name, Path(scratch), seed) for name in needed}
        for source in sources.values():
            source.check()
        out.mkdir(parents=True, exist_ok=True)
        for title, names in work.items():
            experiment, rows = EXPERIMENTS[title], []
            for name in names:
                print(f"{title} on {TITLES[name]}:", end=" ", file=sys.stderr, flush=True)
                start = time.perf_counter()
                rows += experiment.rows(sources[name], plan)
                print(f"{time.perf_counter() - start:.1f} s", file=sys.stderr)
            frame, path = pl.DataFrame(rows, infer_schema_length=None), out / f"paper-{title}.csv"
            frame.with_columns(pl.col(pl.Float64).round_sig_figs(5)).write_csv(path)
            if experiment.draw:
                experiment.draw(frame, path.with_suffix(".png"))
            if experiment.show:
                print(f"## {title}\n\n{experiment.show(frame)}\n", flush=True)
    print(f"Results are in {out}", file=sys.stderr)


def _work(only: Sequence[str], datasets: Sequence[str]) -> dict[str, list[str]]:
    """For each experiment to run, its data sets."""
    for flag, given, known in (("--only", only, EXPERIMENTS), ("--datasets", datasets, TITLES)):
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"{flag} has no choice {unknown[0]!r}; choose {', '.join(known)}.")
    work = {
        title: names
        for title, experiment in EXPERIMENTS.items()
        if title in (only or EXPERIMENTS)
        and (names := [name for name in experiment.datasets if name in (datasets or TITLES)])
    }
    if not work:
        raise InputError("None of these experiments runs on these data sets; leave out --datasets.")
    return work
