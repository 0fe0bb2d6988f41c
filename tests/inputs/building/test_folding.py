"""Folding archived events into a snapshot gives what a build would."""

import numpy as np
import pytest

import graphexp
from graphexp import Label, NewReview, Removal
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.label_tables import class_of
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.replay import graph_at
from graphexp.engine.snapshot import cleaning
from graphexp.engine.snapshot import store as stores
from graphexp.errors import SnapshotError
from graphexp.inputs.building.folding import compact, pin
from tests.support.live import SETTLE, World, archive_events, explanations, ids_of, log_odds


@pytest.mark.parametrize("computed", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_two_compactions_give_the_priors_beliefs_and_labels_of_a_build(seed, computed, tmp_path):
    world, store = (
        World(seed, reviews=200, reviewers=300, products=3, computed=computed),
        tmp_path / "s",
    )
    first = world.build(store, store=True)
    for _ in range(2):
        earlier = set(world.sent)  # The service would keep a repeat of these out of the log.
        events = [event for event in world.events(150) if event not in earlier]
        position = archive_events(store, events)
        folded = compact(store, position)
    rebuilt = world.build(tmp_path / "rebuilt")
    assert (folded.position, folded.threshold) == (position, first.threshold)
    assert graphexp.open_snapshot(store).id == folded.id == compact(store, position).id
    assert folded.priors == pytest.approx(rebuilt.priors, abs=1e-12)
    for kind in folded.kinds:
        assert log_odds(folded, kind) == pytest.approx(log_odds(rebuilt, kind), abs=1e-5)

    tables, find = Admission(folded).tables, Admission(folded).find
    for review_id, label in world.labels.items():
        node = find(review_id)
        assert class_of(tables.labels_of(review_id, node)) == label.spam
        assert node < 0 or folded.labels[node] == label.spam


@pytest.mark.parametrize("computed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_pinned_copy_explains_as_the_live_graph_did(seed, computed, tmp_path):
    world, store = World(seed, computed=computed), tmp_path / "store"
    first = world.build(store, store=True)
    position = archive_events(store, world.events(150))
    ids = list(world.reviews)
    archive_events(store, world.events(20))
    pinned = pin(store, position)
    assert set(ids_of(pinned)) == set(ids) and stores.read_index(store).current == first.id
    served = explanations(graph_at(store, position), ids)
    for copy, live in zip(graphexp.explain(pinned, ids), served, strict=True):
        assert copy.log_belief == pytest.approx(live.log_belief, abs=1e-12)
        assert copy.trees[0].distance == pytest.approx(live.trees[0].distance, abs=1e-9)
        assert (copy.verdict, copy.position) == (live.verdict, position)
        assert copy.prior_features == live.prior_features

    assert stores.find_pinned(store, position) == pinned.id
    assert cleaning.clean(store, keep=3, retired_for=60) == []
    assert cleaning.clean(store, keep=3, retired_for=0) == [pinned.id]


@pytest.mark.parametrize("seed", range(6))
def test_even_where_bp_has_several_fixed_points_the_live_graph_is_at_one(seed, tmp_path):
    world = World(seed, reviews=100, reviewers=30, products=10)
    world.build(tmp_path, store=True)
    archive_events(tmp_path, world.events(200))
    position = archive_events(tmp_path, [SETTLE] * 20)
    assert graph_at(tmp_path, position).is_settled
    assert pin(tmp_path, position).info().residual < 1e-7


def test_a_removed_review_leaves_no_id_behind_and_stays_removed_in_later_builds(tmp_path):
    world, store = World(0), tmp_path / "store"
    world.build(store, store=True)
    secret = NewReview(review_id="secret", reviewer_id="u1", product_id="p1", prior=0.5)
    events = [secret, Label(review_id="secret", spam=True, weight=2), Removal(review_id="secret")]
    folded = compact(store, archive_events(store, events))
    assert b"secret" not in folded.arrays["id_bytes"].tobytes()
    assert not any("secret" in str(folded.table(name).rows()) for name in folded.manifest["tables"])

    rebuilt = graphexp.build_reviews(base=store, out=store, product_epsilon=0.2)
    assert rebuilt.position == 3 and Admission(rebuilt).tables.removed_links("secret") is not None


def test_a_snapshots_own_columns_and_inherited_labels_are_kept(tmp_path):
    table = {
        "review_id": ["a", "b"],
        "reviewer_id": ["u", "v"],
        "product_id": ["p", "p"],
        "prior": [0.2, 0.7],
        "city": ["Oslo", "Rome"],
    }
    reviewers = {"reviewer_id": ["u", "w"], "prior": [0.3, 0.8], "label": ["genuine", "spam"]}
    graphexp.build_reviews(table, reviewers=reviewers, out=tmp_path, store=True)
    review = NewReview(review_id="c", reviewer_id="w", product_id="p", prior=0.5, rating=4)
    position = archive_events(tmp_path, [review])
    (live,) = graphexp.explain(tmp_path, "w", kind="reviewer", at=position)
    folded = compact(tmp_path, position)
    assert folded.table("reviews")["city"].to_list() == ["Oslo", "Rome", None]
    assert folded.labels[:3].tolist() == [0, -1, 1]
    assert np.isclose(live.belief[1], folded.beliefs()[folded.find("w", "reviewer"), 1])


def test_what_cannot_be_folded_leaves_the_store_as_it_was(tmp_path):
    world = World(0, reviews=3)
    first = world.build(tmp_path, store=True)
    position = archive_events(tmp_path, [world.removal() for _ in range(3)])
    with pytest.raises(SnapshotError, match="Every review has been removed"):
        compact(tmp_path, position)
    with pytest.raises(SnapshotError, match="ends before position 9"):
        compact(tmp_path, 9)
    assert stores.read_index(tmp_path).current == first.id
    assert Ledger(tmp_path).last_position() == position
