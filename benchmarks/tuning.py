"""`graphexp tune` on YelpChi and YelpZip: its gains, its time, and what it makes of noise."""

import statistics
import subprocess
import sys
from functools import partial

import polars as pl

from benchmarks.harness import Bench, remark, row, timed
from graphexp import Snapshot, build_reviews, run_audit, tune
from graphexp.outputs.tuning.report import TuningReport

_MEASURES = (
    "Most caught: AUC, more",
    "Most caught: catch, times",
    "Even: gap",
    "Even: catch, times",
)
_TARGETS = {"yelpchi": (0.02, 1.08, 0.05, 0.97), "yelpzip": (0.04, 1.13, 0.03, 1.03)}
_SEEDS = {"yelpchi": 20, "yelpzip": 5}
_SHUFFLES, _MOST_FOOLED = 20, 1


def tuning(bench: Bench) -> None:
    if bench.data is None:
        remark("tune: skipped, since it needs YelpChi and YelpZip; give --data.")
        return
    snapshots = {
        name: build_reviews(
            bench.data / name / "metadata.gz", layout="yelp-metadata", out=bench.folder()
        )
        for name in _TARGETS
    }
    for name, snapshot in snapshots.items():
        _gains(bench, name, snapshot)
    _shuffled(bench, snapshots["yelpchi"])
    reviews = bench.data / "yelpzip" / "metadata.gz"
    building = ["build", "--reviews", reviews, "--layout", "yelp-metadata", "--out", bench.folder()]
    searching = ["tune", "--snapshot", snapshots["yelpzip"].path, "--out", bench.folder()]
    commands = (partial(timed, partial(_run, words)) for words in (searching, building))
    tuned, built = bench.medians(*commands, repeats=3)
    bench.compare("`graphexp tune` on YelpZip", tuned, "`graphexp build`", built, within=30)


def _run(words: list[object]) -> None:
    command = [sys.executable, "-m", "graphexp", *map(str, words)]
    subprocess.run(command, check=True, capture_output=True)


def _gains(bench: Bench, name: str, snapshot: Snapshot) -> None:
    """The targets are for the default seed. The others show how much the split matters."""
    by_seed = [_audited_gains(bench, snapshot, seed) for seed in range(_SEEDS[name])]
    for measure, target, values in zip(
        _MEASURES, _TARGETS[name], zip(*by_seed, strict=True), strict=True
    ):
        is_limit = measure == "Even: gap"
        met = [value <= target if is_limit else value >= target for value in values]
        spread = f"{statistics.median(values):.3f} ({min(values):.3f} to {max(values):.3f})"
        bound = f"at {'most' if is_limit else 'least'} {target}{'' if met[0] else ': MISSED'}"
        work = f"{name}, {measure}"
        row(work, f"{values[0]:.3f}", f"{len(values)} seeds", spread, f"{sum(met)} meet it", bound)
        if not met[0]:
            bench.missed.append(work)


def _audited_gains(bench: Bench, snapshot: Snapshot, seed: int) -> tuple[float, ...]:
    """Builds with each written file, and requires an audit to give the reported figures."""
    folder = bench.scratch / "tuned"
    report: TuningReport = tune(snapshot, out=folder, seed=seed)
    ids = pl.read_parquet(folder / "held-out.parquet")["review_id"].to_list()
    for goal, choice in report.choices.items():
        built = build_reviews(base=snapshot, detector=folder / f"{goal}.json", out=folder / "built")
        audit, figures = run_audit(built, ids=ids), choice.figures
        assert audit.overall.flagged == figures.flags <= report.current.figures.flags
        assert audit.overall.false_negatives == sum(group.spam_missed for group in figures.groups)
        assert abs(audit.auc - figures.auc) < 1e-9
    before = report.current.figures
    most, even = (report.choices[goal].figures for goal in ("most-caught", "even"))
    most_caught, even_caught = (each.spam_caught / before.spam_caught for each in (most, even))
    return most.auc - before.auc, most_caught, even.gap, even_caught


def _shuffled(bench: Bench, snapshot: Snapshot) -> None:
    table = snapshot.table("reviews").rename({"_label": "label"})
    fooled = 0
    for seed in range(_SHUFFLES):
        shuffled = table.with_columns(pl.col("label").shuffle(seed))
        built = build_reviews(shuffled, out=bench.scratch / "shuffled")
        fooled += bool(tune(built, out=bench.scratch / "tuned", seed=seed).choices)
    work = "yelpchi, shuffled labels: runs with a recommendation"
    row(work, f"{fooled} of {_SHUFFLES}", "", "", "", f"at most {_MOST_FOOLED}")
    if fooled > _MOST_FOOLED:
        bench.missed.append(work)
