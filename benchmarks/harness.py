"""Runs two things side by side, and prints their medians and ratio."""

import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path

from benchmarks.reviews import write_multiple, yelpzip_or_like
from graphexp import Snapshot, build_graph, build_reviews, datasets

_UNITS = {
    "s": ((1, "s"), (1e-3, "ms"), (1e-6, "µs")),
    "B": ((1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (1, "B")),
}


class Bench:
    """The settings of one run, and the snapshots that its benchmarks share."""

    def __init__(self, repeats: int, data: Path | None, scratch: Path) -> None:
        self.repeats, self.data, self.scratch = repeats, data, scratch
        self.missed: list[str] = []
        self.graph = cache(self._graph)
        self.yelp_sized = cache(self._yelp_sized)

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def build(self, tables: datasets.ReviewTables) -> Snapshot:
        return build_reviews(**tables._asdict(), out=self.folder())

    @cached_property
    def yelpchi(self) -> Snapshot:
        return self.build(datasets.yelpchi())

    def _yelp_sized(self, times: int) -> Snapshot:
        """YelpZip as it is, or a multiple of it. Its priors are computed."""
        reviews = yelpzip_or_like(self.data)
        if times == 1:
            return build_reviews(reviews, out=self.folder())
        file = write_multiple(reviews, times, self.folder() / "reviews.csv")
        return build_reviews(file, out=self.folder())

    def _graph(self, name: str) -> Snapshot:
        (edges,) = (self.data / name).glob("edges.*")
        return build_graph(edges, nodes=self.data / name / "nodes.csv", out=self.folder())

    def medians(self, *measures: Callable[[], float], repeats: int | None = None) -> list[float]:
        """Taken in turns, so that a change in the machine's speed touches all alike."""
        rounds = [[measure() for measure in measures] for _ in range(repeats or self.repeats)]
        return [statistics.median(column) for column in zip(*rounds, strict=True)]

    def seconds(self, *works: Callable[[], object], repeats: int | None = None) -> list[float]:
        """The same for running times, after one run of each to warm it."""
        for work in works:
            work()
        return self.medians(*(lambda work=work: timed(work) for work in works), repeats=repeats)

    def check(self, work: str, found: str, target: str, *, is_met: bool) -> None:
        """Print a row for a figure that is no ratio."""
        if not is_met:
            self.missed.append(work)
        row(work, found, "", "", "", target + ("" if is_met else ": MISSED"))

    def compare(
        self,
        work: str,
        ours: float,
        beside: str,
        theirs: float,
        *,
        faster: float | None = None,
        within: float | None = None,
        unit: str = "s",
    ) -> None:
        """Print a row. The target is to be `faster` times faster, or `within` times as much."""
        if faster is not None:
            ratio, met = f"{theirs / ours:,.3g}x faster", theirs / ours >= faster
            target = f"at least {faster:g}x" if faster else ""
        else:
            ratio, met = f"{ours / theirs:.3g}x", within is None or ours / theirs <= within
            target = f"at most {within:g}x" if within else ""
        if not met:
            self.missed.append(work)
            target += ": MISSED"
        row(work, amount(ours, unit), beside, amount(theirs, unit), ratio, target)


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def amount(value: float, unit: str) -> str:
    scale, name = next((pair for pair in _UNITS[unit] if value >= pair[0]), _UNITS[unit][-1])
    return f"{value / scale:.3g} {name}"


def row(*cells: str) -> None:
    print("| " + " | ".join([*cells, *[""] * (6 - len(cells))]) + " |", flush=True)


def remark(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def memory_of(pid: int, field: str = "RssAnon") -> int:
    """From /proc, in bytes. RssAnon is private memory: mapped files are shared, and left out."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


@contextmanager
def peaks_of(gauges: dict[str, Callable[[], int]]) -> Iterator[dict[str, int]]:
    """Give each gauge's highest reading so far, by its name. They are read every 10 ms."""
    peaks, is_done = dict.fromkeys(gauges, 0), threading.Event()

    def watch() -> None:
        while not is_done.wait(0.01):
            for name, read in gauges.items():
                with suppress(OSError, StopIteration):  # The process that it watches has ended.
                    peaks[name] = max(peaks[name], read())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        is_done.set()
        watcher.join()
