"""BP on YelpChi beside two other implementations, which run in an environment of their own."""

import json
import subprocess
import sys
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from benchmarks.harness import Bench, remark, timed
from graphexp import datasets
from graphexp.engine.graph.arrays import orient_potentials
from graphexp.engine.inference.adjacency import adjacency_of
from graphexp.engine.inference.bp import BPOptions, propagate
from tests.support.networks import read_review_network

ACCURACY = 1e-5
"""Of every review's log-odds."""
_PEERS = Path(__file__).with_name("peers")
_ENVIRONMENT = Path(__file__).parents[1] / ".venv-peers"


def _peer_python() -> Path:
    python, done = _ENVIRONMENT / "bin" / "python", _ENVIRONMENT / ".installed"
    if not done.exists():
        remark(f"Installing the peers into {_ENVIRONMENT.name}")
        subprocess.run([sys.executable, "-m", "venv", _ENVIRONMENT], check=True)
        # PGMax asks for TensorFlow and Jupyter, which it does not need to run.
        pip = [python, "-m", "pip", "install", "--quiet"]
        subprocess.run([*pip, "-r", _PEERS / "requirements.txt"], check=True)
        subprocess.run([*pip, "--no-deps", "pgmax==0.6.1"], check=True)
        done.touch()
    return python


def _beside(bench: Bench, script: str, name: str, faster: float, repeats: int) -> None:
    """The peer answers each line on its stdin with one timed run."""
    network, _ = read_review_network(**datasets.yelpchi()._asdict())
    reviews = network.kinds["review"]
    run = partial(
        propagate,
        adjacency_of(network),
        network.priors,
        orient_potentials(network.detector.potentials.values()),
    )

    def log_odds(options: BPOptions) -> np.ndarray:
        return np.diff(run(options).log_beliefs[:reviews])[:, 0]

    truth = log_odds(BPOptions(tolerance=1e-13))
    sweeps = next(
        n for n in count(1) if np.abs(log_odds(BPOptions(max_sweeps=n)) - truth).max() <= ACCURACY
    )
    arrays = {
        field: getattr(network, field) for field in ("priors", "sources", "targets", "edge_types")
    }
    problem = bench.folder() / "problem.npz"
    np.savez(
        problem,
        truth=truth,
        accuracy=ACCURACY,
        potentials=list(network.detector.potentials.values()),
        **arrays,
    )

    command = [_peer_python(), _PEERS / script, problem]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:
        answers = []

        def theirs() -> float:
            print(file=peer.stdin, flush=True)
            answers.append(json.loads(peer.stdout.readline()))
            return answers[-1]["seconds"]

        ours = partial(timed, partial(run, BPOptions(max_sweeps=sweeps)))
        slow, fast = bench.medians(theirs, ours, repeats=repeats)
    beside = f"{name}, {answers[-1]['iterations']} iterations (off by {answers[-1]['error']:.1g})"
    bench.compare(
        f"BP on YelpChi to {ACCURACY:g}, {sweeps} sweeps", fast, beside, slow, faster=faster
    )


def pgmax(bench: Bench) -> None:
    _beside(bench, "with_pgmax.py", "PGMax, warm", 10, 3 * bench.repeats)


def speagle(bench: Bench) -> None:
    _beside(bench, "with_speagle.py", "UGFraud's SpEagle", 0, 1)
