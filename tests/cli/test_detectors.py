"""`graphexp detectors` on a store that no service runs on."""

import json

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import Score
from graphexp.engine.graph.shape import REQUIRED_LINKS
from graphexp.engine.shadows import changing
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.shadows.scored_counts import scored_counts
from graphexp.inputs.building.history.earlier_build import Base
from graphexp.inputs.building.reviews.review_graph import ReviewGraph
from graphexp.inputs.tables.summary import Summary
from tests.support import commands
from tests.support.detectors import GIVEN_PRIORS, detector
from tests.support.live import World, archive_events
from tests.support.messages import mentions
from tests.support.shadows import add_shadow, candidate, compact, new_events


@pytest.fixture
def store(tmp_path):
    World(1, computed=True).build(tmp_path / "store", store=True)
    return tmp_path / "store"


def detectors(store, *words, code=0):
    return commands.graphexp("detectors", *words, "--snapshot", store, code=code)


def shadow(store, content, *flags, code=0):
    text = content if isinstance(content, str) else json.dumps(content)
    (store.parent / "file.json").write_text(text, "utf-16")
    return detectors(store, "shadow", store.parent / "file.json", *flags, code=code)


def listed(store):
    entries = map(json.loads, detectors(store, "list", "--json").stdout.splitlines())
    return {entry["name"]: entry for entry in entries}


def test_a_default_name_is_made_unique_and_a_repeat_adds_nothing(store):
    for seed in (0, 1, 0):
        shadow(store, candidate(seed))
    assert list(listed(store)) == ["speagle", "next", "next-2"]
    shadow(store, candidate(2, name="é\n" * 150))
    assert mentions(shadow(store, candidate(3), code=2).stderr, 3, "next", "next-2")
    detectors(store, "drop", "next")
    assert list(listed(store)) == ["speagle", "next-2", "é" * 30]
    assert mentions(detectors(store, "drop", "next", code=1).stderr, "next", "next-2")


ZERO = {"reviewer": [[1, 0], [0, 1]], "product": [[1, 1], [1, 1]]}


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        ("{", "a", "JSON"),
        ("[" * 100_000, "a", "JSON"),
        (" " * 600_000, "a", "1,000,000"),
        ({"name": "report"}, "a", "detector"),
        (candidate(potentials=ZERO), "a", "zero"),
        (candidate(potentials=detector()["potentials"] | {"ip": [[1, 1], [1, 2]]}), "a", "ip"),
        (detector([("review", "column:length")]), "a", "length"),
        (detector(GIVEN_PRIORS), "a", "priors"),
        (candidate(), "graph", "taken"),
        (candidate(), "own", "taken"),
        (candidate(), "speagle", "serves"),
        (candidate(), "v7", "scores"),
        (candidate(), " ", "--name"),
    ],
    ids=lambda each: str(each)[:12],
)
def test_what_cannot_be_a_shadow_is_refused_with_its_cause(store, content, name, cause):
    archive_events(store, [Score(review_id="r1", detector="v7", score=0.5)])
    assert mentions(shadow(store, content, "--name", name, code=2).stderr, cause)
    assert Shadows(store).read().entries == []


@pytest.mark.parametrize("columns", [["rating", "length"], ["time", "prior"]])
def test_the_quick_check_knows_the_features_that_a_build_finds(tmp_path, columns):
    cells = {"rating": [1, 5], "length": [3, 4], "time": ["2020-01-01"] * 2, "prior": [0.1, 0.2]}
    table = pl.DataFrame({"reviewer_id": ["a", "b"], "product_id": "p", **cells})
    table = table.select("reviewer_id", "product_id", *columns)
    snapshot = graphexp.build_reviews(table, out=tmp_path / "built")
    graph = ReviewGraph(Base.of(snapshot).tables, REQUIRED_LINKS, None, Summary())
    found = graph.evidence(["length"], with_past=True).learnable
    told = changing.learnable_features(snapshot)
    assert {kind: set(told[kind]) for kind in told} == {kind: set(found[kind]) for kind in found}


def test_a_shadow_is_compared_promoted_and_rolled_back_without_a_service(tmp_path):
    world, store = World(2, computed=True), tmp_path / "store"
    world.build(store, store=True)
    shadow(store, candidate(), "--name", "<v2>")
    scores = [Score(review_id=each, detector="v7", score=0.5) for each in ("r1", "r2")]
    archive_events(store, [*new_events(world, 60), scores[0]])
    compact(store)
    position = archive_events(store, [*scores, world.new_review()])
    assert listed(store)["v7"]["scored"] == "2"
    assert mentions(detectors(store, "list").stdout, "<v2>", "shadow", "v7")
    assert mentions(detectors(store, "compare", "<v2>", "graph").stdout, "<v2>", "graph")

    def flagged():
        answers = graphexp.explain(store, list(world.reviews), size=1)
        return {answer.target_id for answer in answers if answer.verdict.flagged}

    before = flagged()
    preview = detectors(store, "promote", "<v2>", "--dry-run").stdout
    assert flagged() == before
    printed = detectors(store, "promote", "<v2>").stdout
    counts = len(flagged() - before), len(before - flagged())
    assert all(counts) and mentions(preview, *counts) and mentions(printed, position, *counts)
    assert [entry["role"] for entry in listed(store).values()] == ["serving", "shadow", "scored"]
    assert mentions(detectors(store, "promote", "<v2>", code=2).stderr, "serves")

    commands.graphexp("snapshots", "rollback", store)
    assert flagged() == before
    assert list(listed(store)) == ["speagle", "<v2>", "v7"]

    # The next rollback too brings back the one that served, and not the one that was given up.
    shadow(store, candidate(seed=1))
    detectors(store, "promote", "next")
    commands.graphexp("snapshots", "rollback", "--snapshot", store)
    assert flagged() == before


def test_a_review_that_own_has_scored_twice_counts_once(tmp_path):
    ids, store = ["a", "b", "c", "d"], tmp_path / "store"
    table = {"review_id": ids, "reviewer_id": ids, "product_id": ids, "prior": [0.1] * 4}
    graphexp.build_reviews(table | {"detector_score": [1, 2, None, None]}, out=store, store=True)
    snapshot = graphexp.open_snapshot(store)
    for review_id, count in (("a", 2), ("c", 3), ("c", 3)):
        archive_events(store, [Score(review_id=review_id, detector="own", score=5)])
        assert scored_counts(store, snapshot) == {"own": count}
    compact(store)
    assert listed(store)["own"]["scored"] == "3"


def test_a_store_in_a_bucket_has_shadows_too(bucket):
    world, store = World(2, computed=True), bucket / "store"
    world.build(store)
    add_shadow(store, candidate())
    archive_events(store, new_events(world, 20))
    as_shadow = graphexp.run_audit(str(store), of="next", ids=list(world.reviews)).overall.flagged
    Shadows(store).forget_reviews(np.zeros(0, np.uint64))
    detectors(store, "promote", "next")
    assert graphexp.run_audit(str(store), ids=list(world.reviews)).overall.flagged == as_shadow
    commands.graphexp("snapshots", "rollback", store)
    detectors(store, "drop", "next")
    assert [each.path.name for each in (store / "shadows").objects()] == ["index.json"]
