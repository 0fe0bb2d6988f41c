"""`graphexp explain` and `graphexp audit` on a store that has been live."""

import json

import pytest

from graphexp.cli.audit import audit
from graphexp.cli.explain import explain
from graphexp.errors import InputError
from graphexp.inputs.building.folding import compact
from tests.support.commands import invoke
from tests.support.live import SETTLE, World, archive_events


def test_a_snapshot_that_lacks_the_stores_events_comes_with_a_warning(tmp_path):
    world = World(0)
    world.build(tmp_path, store=True)

    def warnings():
        commands = (explain, "r1"), (audit,)
        results = [invoke(*words, "--snapshot", tmp_path) for words in commands]
        return ["lacks the store's events" in result.stderr for result in results]

    assert warnings() == [False, False]
    position = archive_events(tmp_path, [world.new_review()])
    assert warnings() == [True, True]
    assert "WARNING" not in invoke(explain, "r60", "--snapshot", tmp_path, "--at", position).stderr
    compact(tmp_path, position)
    archive_events(tmp_path, [SETTLE])
    assert warnings() == [False, False]


def test_a_fresh_review_can_be_given_by_its_rating_and_time(tmp_path):
    World(0, computed=True).build(tmp_path)
    words = "--snapshot", tmp_path, "--fresh-rated", "new", "p1", 5, "2021-01-31"
    answer = json.loads(invoke(explain, *words, "--json").stdout)
    features = {item["name"]: item["value"] for item in answer["prior_features"]}
    assert answer["provisional"] and features["extreme_rating"] == features["sole_review"] == 1
    with pytest.raises(InputError, match="exactly one way"):
        invoke(explain, *words, "--fresh", "new", "p1", 0.5)
    with pytest.raises(InputError, match="--at needs --snapshot"):
        invoke(explain, "r1", "--server", "127.0.0.1:1", "--at", 3)
