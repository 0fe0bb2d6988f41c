"""Runs the benchmarks and prints a Markdown table. See docs/performance.md. Linux only."""

import argparse
import compileall
import os
import platform
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    appeals,
    audits,
    campaigns,
    centring,
    console,
    drift,
    erasure,
    first_answer,
    inference,
    kernels,
    live,
    live_accuracy,
    moderation,
    replay,
    rings,
    routine,
    scale,
    serving,
    shadow,
    tuning,
)
from benchmarks.harness import Bench, remark, row
from graphexp.warm_up import fill_the_cache

BENCHMARKS = {
    "greedy": kernels.greedy,
    "hub": kernels.hub,
    "graphs": kernels.graphs,
    "exact": kernels.exact,
    "variants": kernels.variants,
    "pgmax": inference.pgmax,
    "audit": audits.audit,
    "explain": serving.single_explain,
    "latency": serving.latency,
    "startup": serving.startup,
    "soak": serving.soak,
    "routine": routine.routine,
    "live": live.live,
    "live-accuracy": live_accuracy.live_accuracy,
    "shadow": shadow.shadow,
    "console": console.console,
    "labelling": console.labelling,
    "disagreements": console.disagreements,
    "moderation": moderation.moderation,
    "appeals": appeals.appeals,
    "erasure": erasure.erasure,
    "drift": drift.drift,
    "rings": rings.rings,
    "campaigns": campaigns.campaigns,
    "centring": centring.centring,
    "tune": tuning.tuning,
    "replay": replay.replay,
    "scale": scale.scale,
    "hundredfold": scale.hundredfold,
    "worker": scale.worker,
    "first-answer": first_answer.first_answer,
    "speagle": inference.speagle,
}
_SLOW = ("speagle", "hundredfold", "moderation", "drift")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; all but {', '.join(_SLOW)}"
    )
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--data", type=Path, help="the citation graphs, BlogCatalog and YelpZip")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")

    for package in ("graphexp", "service", "worker"):  # As installing from a wheel would.
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    fill_the_cache()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    row("Work", "Median", "Beside", "Median", "Ratio", "Target")
    row(*["---"] * 6)
    with tempfile.TemporaryDirectory(prefix="graphexp-bench-") as scratch:
        bench = Bench(arguments.repeats, arguments.data, Path(scratch))
        for name in arguments.names or [name for name in BENCHMARKS if name not in _SLOW]:
            BENCHMARKS[name](bench)
    if bench.missed:
        remark("Missed: " + "; ".join(bench.missed))
        sys.exit(1)


if __name__ == "__main__":
    main()
