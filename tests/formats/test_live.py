"""What each version of a live graph stored must open, whole, in every later release.

Each fixture has several epochs. Its Redis also held an event that no worker had applied, and an
audit that none had pinned. The fixtures are never made again.
"""

import json
import shutil
from functools import partial
from pathlib import Path

import pytest

from graphexp import Client, NewReview, Removal, explain
from tests.formats.dumps import restore
from tests.support.live import changes_up_to
from tests.support.servers import Server, binary_of, metric, running
from tests.support.tools import eventually

pytestmark = pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("live-v*")), ids=lambda path: path.name
)
A_CENTURY = 3e9


@pytest.fixture
def expected(stored):
    return json.loads((stored / "expected.json").read_text())


def test_archived_events_give_the_answers_that_were_served(stored, expected):
    for answer in expected["answers"]:
        (again,) = explain(stored / "store", answer["id"], at=answer["position"])
        assert again.belief[1] == pytest.approx(answer["belief"], rel=1e-9)
        assert [node.id for node in again.trees[0].nodes] == answer["tree"]


def test_the_log_goes_on_where_it_was(stored, expected, tmp_path):
    store = shutil.copytree(stored / "store", tmp_path / "store")
    flags = "--window-seconds", A_CENTURY, "--compact-seconds", A_CENTURY
    settings = {"live": True, "worker_count": 1, "metrics_port": 0, "service_flags": flags}
    with Server(binary_of("valkey"), tmp_path / "redis") as redis:
        restore(stored / "queue.jsonl", redis)
        with (
            running(store, tmp_path, redis=redis.url, **settings) as stack,
            Client(stack.address) as client,
        ):
            repeats = [NewReview(**fields) for fields in expected["sent"]]
            repeats += [Removal(review_id=review_id) for review_id in expected["removed"]]
            receipt = client.ingest(repeats)
            assert (receipt.position, receipt.repeated) == (expected["position"], len(repeats))
            assert all(answer.trees for answer in client.explain_stream(expected["reviews"]))

            changes = changes_up_to(client, expected["position"] - 1)
            seen = [[change.position, change.review_id, change.flagged] for change in changes]
            assert seen == expected["changes"]
            counted = partial(metric, stack, "service", "graphexp_running_reviews")
            eventually(lambda: counted(verdict="first", subset="all") == expected["arrivals"])
            (audit,) = client.list_audits()
            report = client.wait_for_audit(audit.audit_id)
            assert (report.targets, report.snapshot.position) == (1, expected["position"])
