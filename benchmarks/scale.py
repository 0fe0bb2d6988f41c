"""How time and memory grow from YelpZip to a hundred times that."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.audits import served
from benchmarks.harness import Bench, amount, memory_of, peaks_of, row, timed
from benchmarks.reviews import YELPZIP, write_multiple, yelpzip_or_like
from graphexp import Client, build_reviews, datasets, run_audit
from graphexp.common.answers import raise_if_failed
from graphexp.runtime.launcher.stack import Stack

_GB = 10**9
_MOST_AUDIT_MEMORY = 1.5 * _GB
_MOST_TIME_PER_REVIEW = {10: 1.2, 30: 1.5}


class Cost(NamedTuple):
    seconds: float
    system_seconds: float
    memory: int
    """The peak of the private memory."""
    disk: int
    """The peak of what it added to the disk, results included."""


class Run(NamedTuple):
    build: Cost
    audit: Cost
    store: Path

    @property
    def seconds(self) -> float:
        return self.build.seconds + self.audit.seconds


def scale(bench: Bench) -> None:
    """From a CSV file of ratings and dates, so priors are computed too."""
    in_process, queued = {}, {}
    for times, most in _MOST_TIME_PER_REVIEW.items():
        # The small runs come before and after the large one, as the machine's speed drifts.
        small = [_run(bench, 1, 2 * _GB) for _ in range(2)]
        large = in_process[times] = _run(bench, times, 2 * _GB)
        small += [_run(bench, 1, 2 * _GB) for _ in range(2)]
        _compare_times(bench, times, large, small, most)
        _show(times, large)
        queued[times] = _peaks_of_queued_audit(times, large.store)
        shutil.rmtree(large.store.parent)

    work = "A build's private memory at 30 times YelpZip"
    bench.compare(work, in_process[30].build.memory, "its limit", 2 * _GB, within=1, unit="B")
    peaks = {
        times: {"audit --out, in process": run.audit.memory, **queued[times]}
        for times, run in in_process.items()
    }
    for name, peak in peaks[30].items():
        work = f"Private memory at 30 times YelpZip: {name}"
        bench.compare(work, peak, "at 10 times", peaks[10][name], within=1.2, unit="B")
    most = max(peaks[30].values())
    bench.compare("The largest of those", most, "the bound", _MOST_AUDIT_MEMORY, within=1, unit="B")


def hundredfold(bench: Bench) -> None:
    _show(100, _run(bench, 100, 8 * _GB))


def _compare_times(bench: Bench, times: int, large: Run, small: list[Run], most: float) -> None:
    for name, seconds_of, within in (
        ("Build", lambda run: run.build.seconds, None),
        ("Audit", lambda run: run.audit.seconds, None),
        ("Build and audit", lambda run: run.seconds, most),
    ):
        ours = seconds_of(large) / (times * YELPZIP["reviews"])
        theirs = statistics.median(map(seconds_of, small)) / YELPZIP["reviews"]
        work = f"{name} at {times} times YelpZip, per review"
        bench.compare(work, ours, "at YelpZip size", theirs, within=within)


def _show(times: int, run: Run) -> None:
    for name, cost in (("Build", run.build), ("Audit", run.audit)):
        seconds = f"{cost.seconds:.0f} s, {cost.system_seconds:.0f} s of a core in the system"
        row(f"{name} at {times} times YelpZip", seconds, "private memory", amount(cost.memory, "B"))
        row("Its peak on disk", amount(cost.disk, "B"))
    for name, folder in (("snapshot", run.store), ("audit's folder", run.store.with_name("audit"))):
        row(f"Its {name}", amount(_bytes_in(folder), "B"))


def _bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _run(bench: Bench, times: int, memory: int) -> Run:
    folder = bench.folder()
    file = write_multiple(yelpzip_or_like(bench.data), times, folder / "reviews.csv")
    os.sync()  # Or the build would wait for the disk to take this file.
    build = _cost_of("build", folder, memory)
    file.unlink()
    return Run(build, _cost_of("audit", folder, memory), folder / "store")


def _cost_of(step: str, folder: Path, memory: int) -> Cost:
    command = [sys.executable, "-m", "benchmarks.scale", step, str(folder), str(memory)]
    used = shutil.disk_usage(folder).used
    printed, peaks = _run_watching(command, {"disk": lambda: shutil.disk_usage(folder).used - used})
    return Cost(*json.loads(printed), peaks["command"], peaks["disk"])


def _run_watching(
    command: list[str], others: dict[str, Callable[[], int]]
) -> tuple[bytes, dict[str, int]]:
    """Return what a command printed, and the peaks of its private memory and of other gauges."""
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE) as process,
        peaks_of({"command": partial(memory_of, process.pid), **others}) as peaks,
    ):
        printed, _ = process.communicate()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return printed, peaks


def _peaks_of_queued_audit(times: int, store: Path) -> dict[str, int]:
    with Stack(snapshot=store, log_level="error") as stack:
        children = {"the service": stack.service, "Valkey": stack.valkey}
        children |= {f"worker {number}": child for number, child in enumerate(stack.workers)}
        gauges = {name: partial(memory_of, child.process.pid) for name, child in children.items()}
        flags = ["--server", stack.address, "--out", str(store.with_name("audit"))]
        started = time.perf_counter()
        _, peaks = _run_watching([sys.executable, "-m", "graphexp", "audit", *flags], gauges)
        seconds = time.perf_counter() - started
    row(f"That audit through the service, at {times} times YelpZip", amount(seconds, "s"))
    peaks["the client"] = peaks.pop("command")
    peaks["a worker"] = max(peaks.pop(name) for name in gauges if name.startswith("worker"))
    return peaks


def _time_step(step: str, folder: Path, memory: int) -> tuple[float, float]:
    """Imports and the loading of kernels, which would flatter the ratios, are done beforehand."""
    small = datasets.synthetic(reviews=2000, reviewers=900, products=9, raw=True).reviews
    run_audit(build_reviews(small, out=folder / "warm"), out=folder / "audit")
    store, system_before = folder / "store", os.times().system
    work = partial(run_audit, store, out=folder / "audit")
    if step == "build":
        work = partial(build_reviews, folder / "reviews.csv", out=store, store=True, memory=memory)
    return timed(work), os.times().system - system_before


def worker(bench: Bench) -> None:
    with served(bench.yelp_sized(10), 1) as (large, _), served(bench.yelpchi, 1) as (small, _):

        def restart(stack: Stack) -> float:
            (child,) = stack.workers
            child.wait_or_kill(0)
            return timed(lambda: (child.start(), child.read_announcement()))

        slow, quick = bench.medians(partial(restart, large), partial(restart, small))
        most, least = (_memory_at_work(stack) for stack in (large, small))
    bench.compare(
        "A worker's time to ready at ten times YelpZip", slow, "on YelpChi", quick, within=1.3
    )
    bench.compare(
        "Its private memory after 20,000 explains", most, "on YelpChi", least, within=1.3, unit="B"
    )


def _memory_at_work(stack: Stack) -> int:
    with Client(stack.address) as client:
        reviews = client.get_snapshot().nodes["review"]
        for explanation in client.explain_stream(
            f"r{n * reviews // 20_000}" for n in range(20_000)
        ):
            raise_if_failed(explanation)
    return memory_of(stack.workers[0].process.pid)


if __name__ == "__main__":
    print(json.dumps(_time_step(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))))
