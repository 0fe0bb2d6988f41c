"""Faults at random during audits. Each accepted audit must exist once, with undisturbed rows."""

from collections import Counter
from contextlib import suppress

import polars as pl
from polars.testing import assert_frame_equal

from graphexp import Client, open_audit, run_audit
from graphexp.errors import DeadlineError, LimitError
from tests.faults.catalogue import deployed
from tests.support.servers import events
from tests.support.tools import await_more, eventually, repeating

# Slow enough that a fault lands inside a chunk, and small enough that audits end between faults.
AUDITS = (
    {"method": "exact", "size": 6, "budget": 5000},
    {"method": "exact", "size": 7, "budget": 3000, "flagged_only": True, "top": 0.9},
)
OWN_FAULTS = ("script_failing",)


def until_answered(call, *arguments, **options):
    """The client itself repeats a call only while the service is unavailable."""
    for _ in range(10):
        with suppress(DeadlineError, LimitError):
            return call(*arguments, **options)
    raise AssertionError("the service has not recovered")


def run(snapshot, folder, *, kinds, faults, **deployment):
    """Returns the count of each fault, and a sentence on what was checked."""
    for at, options in enumerate(AUDITS):
        run_audit(snapshot, out=folder / str(at), **options)
    long_audits = {}
    with (
        deployed(snapshot, folder, service_flags=["--max-audits", 10_000], **deployment) as strike,
        Client(strike.replicas.address, retry_for=120) as client,
    ):

        def submit_small(number):
            """These go on during the faults, and each must be found as soon as it is accepted."""
            options = {"ids": [f"r{number % 6000}"], "idempotency_key": f"small {number}"}
            audit_id = until_answered(client.submit_audit, **options).audit_id
            return until_answered(client.get_audit, audit_id).audit_id

        def has_work_in_hand():
            audits = [client.get_audit(audit_id) for audit_id in list(long_audits)[-2:]]
            if not audits or any(audit.expires_at for audit in audits[-1:]):
                at = len(long_audits) % len(AUDITS)
                long_audits[client.submit_audit(**AUDITS[at]).audit_id] = at
            return any(audit.completed < audit.targets for audit in audits)

        with repeating(submit_small, pause=0.25) as (small_audits,):

            def before_each_fault():
                await_more(small_audits, count=1, seconds=180)
                eventually(has_work_in_hand, seconds=180)

            strike.in_turn(kinds, faults, before_each_fault)

        listed = Counter(audit.audit_id for audit in client.list_audits())
        accepted = Counter([*small_audits, *long_audits, *strike.damaged_audits])
        assert listed == accepted, f"lost {accepted - listed}, doubled {listed - accepted}"
        for number, audit_id in enumerate(small_audits):
            assert client.wait_for_audit(audit_id).targets == 1
            assert [row.target_id for row in client.audit_rows(audit_id)] == [f"r{number % 6000}"]
        for audit_id, at in long_audits.items():
            expected = open_audit(folder / str(at))
            assert client.wait_for_audit(audit_id) == expected.report
            assert client.get_audit(audit_id).completed == len(expected.rows)
            rows = pl.concat(client.audit_tables(audit_id))
            assert_frame_equal(rows, expected.rows, check_exact=True)
    assert not [entry for entry in events(strike.stack) if "traceback" in entry]
    return strike.struck, f"{len(small_audits):,} small audits and {len(long_audits)} long ones"
