"""Seeded runs of faults at random, during audits, during ingest, and among an operator's own steps.

    python -m tests.faults.chaos --faults 850 --topology sentinel

All processes are this run's own, on loopback, and it ends by itself. Linux only.
"""

import argparse
import shutil
import tempfile
from collections import Counter
from pathlib import Path

from graphexp import build_reviews, datasets
from tests.faults import audit_chaos, ledger_chaos, live_chaos
from tests.faults.catalogue import CRASHES, OF_TOPOLOGY, ROUTINE, TOPOLOGIES

FAULTS_PER_RUN = 50


def run_once(folder, *, seed, faults, topology):
    """The seed also picks the traffic and the server, so six in a row cover all their pairs."""
    kinds = [*CRASHES, *ROUTINE, *OF_TOPOLOGY[topology]]
    flavour = "valkey" if seed % 2 == 0 else "redis"
    settings = {"faults": faults, "topology": topology, "flavour": flavour, "seed": seed}
    if seed % 3 == 2:
        kinds += 2 * ledger_chaos.OWN_FAULTS
        return flavour, ledger_chaos.run(folder, kinds=kinds, **settings)
    if seed % 3 == 1:
        return flavour, live_chaos.run(folder, kinds=[*kinds, *live_chaos.OWN_FAULTS], **settings)
    tables = datasets.synthetic(reviews=6000, reviewers=3000, products=40)
    snapshot = build_reviews(**tables._asdict(), out=folder / "snapshot")
    kinds += audit_chaos.OWN_FAULTS
    return flavour, audit_chaos.run(snapshot, folder, kinds=kinds, **settings)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=850, help="in all the runs together")
    parser.add_argument("--topology", choices=TOPOLOGIES, default="sentinel")
    parser.add_argument("--seed", type=int, default=0, help="that of the first run")
    arguments, struck = parser.parse_args(), Counter()
    seed = arguments.seed
    while (faults_left := arguments.faults - struck.total()) > 0:
        folder = Path(tempfile.mkdtemp(prefix="graphexp-chaos-"))
        print(f"Seed {seed}; if it fails, its logs stay in {folder}", flush=True)
        faults = min(faults_left, FAULTS_PER_RUN)
        flavour, (counts, checked) = run_once(
            folder, seed=seed, faults=faults, topology=arguments.topology
        )
        print(f"  {counts.total()} faults on {flavour}: {checked}", flush=True)
        shutil.rmtree(folder)
        struck += counts
        seed += 1
    print(f"{struck.total()} faults, and nothing lost or doubled: {dict(sorted(struck.items()))}")


if __name__ == "__main__":
    main()
