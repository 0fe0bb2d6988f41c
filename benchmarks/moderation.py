"""How often each view's intervals cover the truth, over seeded months of moderation."""

import os
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.harness import Bench, remark
from tests.support.moderation import Month, coverage

_MONTHS = 200
_LEAST, _MOST = 0.92, 0.98
_TARGET = f"{_LEAST:.0%} to {_MOST:.0%}"


def moderation(bench: Bench) -> None:
    with ProcessPoolExecutor(os.cpu_count(), mp_context=get_context("spawn")) as pool:
        months = list(pool.map(_play, range(_MONTHS)))
    by_part = coverage([(intervals, truths) for intervals, truths, _ in months])
    by_kind = defaultdict(list)
    for (view, rate, part), covered in by_part.items():
        by_kind[view, rate, part.partition(": ")[0]] += covered
    for kind, covered in sorted(by_kind.items()):
        share = np.mean(covered)
        bench.check(
            ", ".join(kind),
            f"{share:.1%} of {len(covered):,}",
            _TARGET,
            is_met=_LEAST <= share <= _MOST,
        )
    differing = sum(bool(disagreements) for *_, disagreements in months)
    bench.check(
        "Months in which the queued and running audits differ",
        str(differing),
        "0",
        is_met=not differing,
    )
    for part, covered in sorted(by_part.items()):
        if ": " in part[-1] and not _LEAST <= np.mean(covered) <= _MOST:
            remark(
                f"One group alone: {', '.join(part)}: {np.mean(covered):.1%} of {len(covered):,}"
            )


def _play(seed: int) -> tuple[list, dict, list]:
    with tempfile.TemporaryDirectory(prefix="graphexp-bench-") as folder:
        month = Month(seed, Path(folder))
    return month.intervals, month.truths, month.disagreements
