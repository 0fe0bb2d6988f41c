"""How often the drift alert fires in quiet months, and after a planted change."""

import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from benchmarks.harness import Bench, remark
from tests.support.drifting import Team

_RUNS, _CHANGE = 100, 0.15
_FIRST_QUIET_SEED = 20_000
# Each team, with the days that it may take, and its number of quiet months.
_TEAMS = [(Team(5000, 3000), 2, 100), (Team(2000, 600, window_days=28), 14, 10)]
_TOO_FEW_LABELS = (1000,)


def drift(bench: Bench) -> None:
    with ProcessPoolExecutor(os.cpu_count(), mp_context=get_context("spawn")) as pool:

        def count(play: Callable[[int], bool], runs: int = _RUNS, first: int = 0) -> int:
            return sum(pool.map(play, range(first, first + runs)))

        for team, days, months in _TEAMS:
            name = f"{team.labels_per_day:,} labels a day, a window of {team.window_days} days"
            for change in (_CHANGE, -_CHANGE):
                found = count(partial(team.notices, change=change, within_days=days))
                bench.check(
                    f"{name}: {100 * change:+.0f} points found within {days} days",
                    f"{found} of {_RUNS}",
                    "90%",
                    is_met=found >= 0.9 * _RUNS,
                )
            alarms = count(team.has_false_alarm, months, _FIRST_QUIET_SEED)
            bench.check(
                f"{name}: quiet months with an alert",
                f"{alarms} of {months}",
                "under 5%",
                is_met=alarms < 0.05 * months,
            )
        for labels in _TOO_FEW_LABELS:
            found = count(partial(Team(5000, labels).notices, change=_CHANGE, within_days=2))
            remark(f"With {labels:,} labels a day, {found} of {_RUNS} rises are found in 2 days.")
