"""A shadow says what a graph would have said that served its detector, from the store alone."""

import shutil
from unittest.mock import Mock

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import graphexp
from graphexp import Decision, Score
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.live import score_records, score_tables
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.served_detectors import names_by_digest
from graphexp.engine.shadows import changing, switches
from graphexp.engine.shadows.history import as_scores
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import cleaning
from graphexp.engine.snapshot.layout import (
    ARRIVALS_TABLE,
    REMOVED_REVIEWS_TABLE,
    SHADOW_SCORES_TABLE,
)
from graphexp.errors import InputError
from graphexp.inputs.building import folding
from graphexp.inputs.building.shadows import promotion
from graphexp.inputs.building.shadows.promotion import promote_if_asked
from graphexp.inputs.building.shadows.run import ShadowRun
from tests.support.live import World, archive_events
from tests.support.messages import mentions
from tests.support.shadows import add_shadow, candidate, compact, new_events, scores_now, switch_to

DRIFTING = candidate(share=0.25)
"""Its thresholds flag far more than its share, so compactions move them."""


def run_to_end(store):
    """Do what its process does. Returns its history."""
    shadows = Shadows(store)
    run = ShadowRun(shadows, shadows.read().entries[0], saves=True)
    list(run.advance(Ledger(store).last_position()))
    return run.history


def as_served(copy):
    """What a copy's own tables say of its detector, in the form of a shadow's scores."""
    reviews = copy.default_targets()
    present = pl.DataFrame(
        {
            "review": id_digests(copy.ids_of(reviews)),
            "score": np.exp(copy.fair_log_beliefs),
            "flagged": copy.own_verdicts(reviews),
        }
    )
    removed = copy.table(REMOVED_REVIEWS_TABLE).select(
        review="_review", score=pl.col("_log_belief").exp(), flagged="_last_flagged"
    )
    first = copy.table(ARRIVALS_TABLE).select(
        "review", first_score=pl.col("log_belief").exp(), first_flagged="first_flagged"
    )
    return pl.concat([present, removed]).join(first, "review", how="left").sort("review")


@pytest.fixture(scope="module", params=["without decisions", "with decisions"])
def played(request, tmp_path_factory):
    """One store has the detector as a shadow, and the other serves it. Both get the same events."""
    folder, world = tmp_path_factory.mktemp("played"), World(3, computed=True)
    shadowed, serving = folder / "shadowed", folder / "serving"
    world.build(shadowed, store=True)
    world.build(serving, store=True, detector=DRIFTING)
    add_shadow(shadowed, DRIFTING)
    first, meanwhile, second = new_events(world, 600), new_events(world, 20), new_events(world, 100)
    if request.param == "with decisions":
        decided = list(world.reviews)[-30::5]
        second += [Decision(target_id=each, spam=True, time=1.7e9) for each in decided]
        second += [world.removal(decided[0]), *new_events(world, 40)]
    last = new_events(world, 60)
    for store in (shadowed, serving):
        archive_events(store, first)
        compact(store, meanwhile)
        archive_events(store, second)
        compact(store)
        archive_events(store, last)
    return shadowed, serving, request.param


@pytest.fixture
def store(tmp_path):
    world = World(1, computed=True)
    world.build(tmp_path / "store", store=True)
    add_shadow(tmp_path / "store", candidate())
    return tmp_path / "store", world


def test_a_shadow_says_what_its_detector_would_have_served(played):
    shadowed, serving, _ = played
    served = folding.snapshot_of_now(serving)
    assert served.detector.thresholds.beliefs != (0.5, 0.45)
    scores = scores_now(shadowed).drop("detector", "position")
    assert_frame_equal(scores, as_served(served), abs_tol=1e-6)
    assert 0 < scores["flagged"].sum() < scores.height


def test_a_copy_is_the_same_however_far_the_shadows_process_has_got(played, tmp_path):
    store = shutil.copytree(played[0], tmp_path / "store")
    positions = (300, 560, Ledger(store).last_position())
    before = [folding.pin(store, position, ["next"]).id for position in positions]
    history = run_to_end(store)
    assert [folding.pin(store, position, ["next"]).id for position in positions] == before
    assert run_to_end(store).packed == history.packed

    expected = scores_now(store)
    cleaning.clean(store, keep=0, retired_for=0)
    assert_frame_equal(scores_now(store), expected)

    running = score_tables.standing_scores("next", as_scores(history.records()))
    columns = ["review", "first_flagged"] + ["flagged"] * (played[2] == "without decisions")
    assert_frame_equal(running[columns], expected.drop_nulls("first_flagged")[columns])


def test_a_copy_that_names_no_shadow_has_none(played):
    copy = folding.pin(played[0], 300)
    assert SHADOW_SCORES_TABLE not in copy.manifest["tables"]
    assert "shadows" not in copy.notes


def test_a_store_that_has_never_been_live_is_audited_as_a_build_with_the_detector(store, tmp_path):
    root, world = store
    built = graphexp.run_audit(world.build(tmp_path / "built", detector=candidate()))
    audited = graphexp.run_audit(root, of="next")
    assert audited.overall.flagged == built.overall.flagged > 0
    assert audited.snapshot_id == graphexp.open_snapshot(root).id
    with pytest.raises(InputError) as refusal:
        graphexp.run_audit(root, of="nxet")
    assert mentions(str(refusal.value), "nxet", "next")


def test_only_reviews_that_came_after_a_shadow_reach_the_running_audit(tmp_path):
    world, root = World(2, computed=True), tmp_path / "store"
    world.build(root, store=True)
    archive_events(root, new_events(world, 150))
    earlier = {*world.reviews, *world.removed}
    add_shadow(root, candidate())
    archive_events(root, new_events(world, 150))
    compact(root)
    later = id_digests(pl.Series([*{*world.reviews, *world.removed} - earlier]))
    records = np.frombuffer(as_scores(run_to_end(root).records()), score_records.RECORD)
    assert set(records["review"]) == set(later)
    assert set(scores_now(root).drop_nulls("first_flagged")["review"]) == set(later)


def test_a_shadow_goes_on_after_a_build_that_it_could_not_judge(store):
    root, world = store
    archive_events(root, new_events(world, 30))
    unrated = pl.DataFrame(
        {"review_id": ["a"], "reviewer_id": "u", "product_id": "p", "prior": 0.3}
    )
    switch_to(root, graphexp.build_reviews(unrated, out=root, replace=True))
    with pytest.raises(InputError) as refusal:
        scores_now(root)
    assert mentions(str(refusal.value), "next", "rating")
    assert graphexp.run_audit(root).overall.targets == 1

    switches.roll_back(root)
    compact(root)
    archive_events(root, [world.new_review(review_id="afterwards")])
    judged = scores_now(root).drop_nulls("first_flagged")["review"]
    assert id_digests(pl.Series(["afterwards"]))[0] in judged


def test_forgetting_reviews_leaves_no_digest_of_them_and_keeps_the_rest(store):
    root, world = store
    archive_events(root, new_events(world, 80))
    compact(root)
    before, (shadow,) = run_to_end(root).records(), Shadows(root).read().entries
    forgotten = before["review"][:2]
    Shadows(root).forget_reviews(forgotten)
    (renewed,) = Shadows(root).read().entries
    assert renewed.id != shadow.id
    kept = Shadows(root).history_of(renewed).records()
    assert kept.tolist() == before[~np.isin(before["review"], forgotten)].tolist()
    stored = b"".join(path.read_bytes() for path in root.glob("shadows/**/*.*"))
    assert not any(digest.tobytes() in stored for digest in forgotten)


def test_a_promotion_serves_the_shadows_verdicts_and_a_rollback_swaps_the_roles(played, tmp_path):
    store = shutil.copytree(played[0], tmp_path / "store")
    former, as_shadow = folding.snapshot_of_now(store), scores_now(store)
    changing.ask_to_promote(store, graphexp.open_snapshot(store), "next")
    promote_if_asked(store)
    switch_to(store, graphexp.open_snapshot(store))

    def present(scores):
        reviews = id_digests(former.ids_of(former.default_targets()))
        return scores.filter(pl.col("review").is_in(reviews))["review", "score", "flagged"]

    promoted = as_served(folding.snapshot_of_now(store))
    assert_frame_equal(present(promoted), present(as_shadow), abs_tol=1e-6)
    assert_frame_equal(present(scores_now(store, "speagle")), present(as_served(former)))
    with pytest.raises(InputError) as refusal:
        scores_now(store, "next")
    assert mentions(str(refusal.value), "next", "graph")

    archive_events(store, [World(9, computed=True).new_review(review_id="under next")])
    switches.roll_back(store)
    compact(store)
    current = graphexp.open_snapshot(store)
    assert [each.name for each in Shadows(store).read().beside(current)] == ["next"]
    cleaning.clean(store, keep=0, retired_for=0)
    served_by = current.table(ARRIVALS_TABLE).sort("position")["detector"]
    names = names_by_digest(current)
    assert [names[served_by[0]], names[served_by[-1]]] == ["speagle", "next"]


def test_a_detector_goes_on_as_a_shadow_with_the_thresholds_that_it_served_with(tmp_path):
    world, root = World(3, computed=True), tmp_path / "store"
    world.build(root, store=True)
    add_shadow(root, DRIFTING)
    archive_events(root, new_events(world, 10))
    compact(root)
    run_to_end(root)
    changing.ask_to_promote(root, graphexp.open_snapshot(root), "next")
    promote_if_asked(root)
    switch_to(root, graphexp.open_snapshot(root))
    archive_events(root, new_events(world, 600))
    compact(root)
    served = graphexp.open_snapshot(root).detector.thresholds
    switches.roll_back(root)
    compact(root)
    assert run_to_end(root).stages[-1].detector.thresholds == served != ((1, 2), (0.5, 0.45))


def test_a_promotion_that_is_cut_short_each_time_ends_and_lets_compactions_go_on(
    store, monkeypatch
):
    root, _ = store
    changing.ask_to_promote(root, graphexp.open_snapshot(root), "next")
    monkeypatch.setattr(promotion, "rebuilt", Mock(side_effect=SystemExit))
    for _ in range(5):
        with pytest.raises(SystemExit):
            promote_if_asked(root)
        assert Shadows(root).read().promotion.is_open
    promote_if_asked(root)
    assert mentions(Shadows(root).read().promotion.problem, "5 times", "memory")
    changing.drop_shadow(root, graphexp.open_snapshot(root), "next")


def test_a_name_that_scores_take_later_is_refused_in_audits(store):
    root, _ = store
    archive_events(root, [Score(review_id="r1", detector="next", score=0.5)])
    with pytest.raises(InputError) as refusal:
        graphexp.run_audit(root, of="next")
    assert mentions(str(refusal.value), "next", "shadow", "scores")
