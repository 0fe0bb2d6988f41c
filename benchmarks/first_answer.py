"""From an empty kernel cache to the first explanation, beside the released commit."""

import os
import signal
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import Bench, timed
from graphexp import Client

_RELEASED_COMMIT = "d0301da"
_REPOSITORY = Path(__file__).parents[1]
_MOST_ROUNDS = 3  # A round compiles four times over, which takes minutes.
_BUILD_YELPCHI = (
    "import sys, graphexp, graphexp.datasets; "
    "graphexp.build_reviews(**graphexp.datasets.yelpchi()._asdict(), out=sys.argv[1])"
)


class _Version(NamedTuple):
    source: Path
    snapshot: Path
    """YelpChi, as this version builds it."""


def first_answer(bench: Bench) -> None:
    ours = _Version(_REPOSITORY, Path(bench.yelpchi.path))
    released = _released_version(bench)
    measures: list[tuple[str, Callable[[Bench, _Version], float], float]] = [
        ("`graphexp explain --snapshot`", _explain_in_process, 1.4),
        ("`graphexp up`, until an Explain is answered", _serve_and_explain, 1.75),
    ]
    for work, measure, faster in measures:
        now, then = bench.medians(
            partial(measure, bench, ours),
            partial(measure, bench, released),
            repeats=min(bench.repeats, _MOST_ROUNDS),
        )
        title = f"{work}, from an empty cache"
        bench.compare(title, now, f"at {_RELEASED_COMMIT}", then, faster=faster)


def _released_version(bench: Bench) -> _Version:
    archive, source, snapshot = bench.folder() / "source.tar", bench.folder(), bench.folder()
    git_archive = ["git", "archive", "--output", str(archive), _RELEASED_COMMIT]
    subprocess.run(git_archive, cwd=_REPOSITORY, check=True)
    with tarfile.open(archive) as files:
        files.extractall(source, filter="data")
    # Our own bytecode has been written too, so neither side pays for that.
    subprocess.run([sys.executable, "-m", "compileall", "-q", source], check=True)
    build = [sys.executable, "-P", "-c", _BUILD_YELPCHI, str(snapshot)]
    subprocess.run(build, env=_with_empty_cache(bench, source), check=True)
    return _Version(source, snapshot)


def _with_empty_cache(bench: Bench, source: Path) -> dict[str, str]:
    """The environment in which the programs run from this source."""
    path = os.pathsep.join(map(str, (source, source / "service", source / "worker")))
    return {**os.environ, "PYTHONPATH": path, "NUMBA_CACHE_DIR": str(bench.folder())}


def _command(name: str, version: _Version, *words: str) -> list[str]:
    program = [sys.executable, "-P", "-m", "graphexp"]
    return [*program, name, "--snapshot", str(version.snapshot), *words]


def _explain_in_process(bench: Bench, version: _Version) -> float:
    command, environment = (
        _command("explain", version, "r1"),
        _with_empty_cache(bench, version.source),
    )
    return timed(partial(subprocess.run, command, env=environment, capture_output=True, check=True))


def _serve_and_explain(bench: Bench, version: _Version) -> float:
    command = _command("up", version, "--port", "0", "--workers", "2")
    environment = {**_with_empty_cache(bench, version.source), "GRAPHEXP_HTTP_PORT": "0"}
    started = time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as up:
        try:
            assert up.stdout
            _ready, _on, address, *_ = up.stdout.readline().split()
            with Client(address) as client:
                client.explain("r1")
            return time.perf_counter() - started
        finally:
            up.send_signal(signal.SIGINT)
            up.communicate()
