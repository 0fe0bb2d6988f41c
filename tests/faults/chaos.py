"""Faults at random during audits; every accepted audit must still give the undisturbed rows.

    python -m tests.faults.chaos --faults 60

All processes are this run's own, on loopback, and it ends by itself.
"""

import argparse
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

import polars as pl
from polars.testing import assert_frame_equal

from graphexp import Client, build_reviews, datasets, open_audit, run_audit
from tests.support.servers import Server, binary_of, running
from tests.support.tools import eventually, free_port

LEASE = 1.0
# Slow enough that a fault lands inside a chunk, and small enough that audits end between faults.
AUDITS = (
    {"method": "exact", "size": 6, "budget": 5000},
    {"method": "exact", "size": 7, "budget": 3000, "flagged_only": True, "top": 0.9},
)


def kill(child):
    child.wait_or_kill(0)
    child.start()
    assert child.read_announcement()


def pause(child):
    child.send_signal(signal.SIGSTOP)
    time.sleep(1.6 * LEASE)
    child.send_signal(signal.SIGCONT)


def run(snapshot, folder, *, faults, flavour, seed=0):
    """Returns the count of each fault, and the number of audits checked."""
    rng, struck, accepted = random.Random(seed), Counter(), {}
    for at, options in enumerate(AUDITS):
        run_audit(snapshot, out=folder / str(at), **options)
    with (
        Server(
            binary_of(flavour), folder / "redis", "appendonly yes", "appendfsync always"
        ) as redis,
        running(
            snapshot, folder, redis=redis.url, port=free_port(), worker_flags=["--lease", LEASE]
        ) as stack,
        Client(stack.address, retry_for=60) as client,
    ):
        kinds = {
            "worker killed": lambda: kill(rng.choice(stack.workers)),
            "worker paused": lambda: pause(rng.choice(stack.workers)),
            "service killed": lambda: kill(stack.service),
            "Redis killed": redis.restart,
        }
        order = [name for _ in range(faults) for name in rng.sample(list(kinds), len(kinds))]

        def work_in_hand():
            running_now = [audit for audit in client.list_audits() if not audit.expires_at]
            if len(running_now) < 2:
                at = len(accepted) % len(AUDITS)
                accepted[client.submit_audit(**AUDITS[at]).audit_id] = at
            return any(0 < audit.completed < 0.9 * audit.targets for audit in running_now)

        for name in order[:faults]:
            eventually(work_in_hand)
            kinds[name]()
            struck[name] += 1
        for audit_id, at in accepted.items():
            expected = open_audit(folder / str(at))
            assert client.wait_for_audit(audit_id) == expected.report
            assert client.get_audit(audit_id).completed == len(expected.rows)
            assert_frame_equal(
                pl.concat(client.audit_tables(audit_id)), expected.rows, check_exact=True
            )
    return struck, len(accepted)


def parse_arguments(description, *, default_faults):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--faults", type=int, default=default_faults)
    parser.add_argument("--flavour", choices=["valkey", "redis"], default="valkey")
    parser.add_argument("--seed", type=int, default=0)
    return vars(parser.parse_args())


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, default_faults=60)
    with tempfile.TemporaryDirectory() as scratch:
        tables = datasets.synthetic(reviews=6000, reviewers=3000, products=40)
        built = build_reviews(**tables._asdict(), out=Path(scratch, "snapshot"))
        counts, audits = run(built, Path(scratch), **arguments)
    print(f"{dict(counts)}: all {audits} audits gave the undisturbed rows and report.")
