"""How often the drift alert fires in quiet months, and after a planted change."""

import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from benchmarks.harness import Bench, remark
from tests.support.drifting import Team

_RUNS, _CHANGE = 100, 0.15
_FIRST_QUIET_SEED = 30_000
_TEAM, _DAYS = Team(5000, 3000), 2
_WITH_FEWER_LABELS = [(Team(5000, 1000), 2), (Team(2000, 600, window_days=28), 14)]


def drift(bench: Bench) -> None:
    with ProcessPoolExecutor(os.cpu_count(), mp_context=get_context("spawn")) as pool:

        def count(play: Callable[[int], bool], first_seed: int = 0) -> int:
            return sum(pool.map(play, range(first_seed, first_seed + _RUNS)))

        for change in (_CHANGE, -_CHANGE):
            found = count(partial(_TEAM.notices, change=change, within_days=_DAYS))
            work = f"Changes of {100 * change:+.0f} points found within {_DAYS} days"
            bench.check(work, f"{found} of {_RUNS}", "90%", is_met=found >= 0.9 * _RUNS)
        alarms = count(_TEAM.has_false_alarm, _FIRST_QUIET_SEED)
        work = "Quiet months with an alert"
        bench.check(work, f"{alarms} of {_RUNS}", "under 5%", is_met=alarms < 0.05 * _RUNS)
        for team, days in _WITH_FEWER_LABELS:
            found = count(partial(team.notices, change=_CHANGE, within_days=days))
            remark(f"{team}: {found} of {_RUNS} rises found within {days} days")
