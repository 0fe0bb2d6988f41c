import polars as pl
import pytest

import graphexp
from graphexp.common.convergence import convergence_warning
from graphexp.outputs.story import Story
from graphexp.v1 import audit_pb2 as pb
from tests.support.graphs import network


def story_of(snapshot, target, **options):
    return Story(graphexp.explain(snapshot, [target], **options)[0], snapshot.info())


@pytest.fixture(scope="module")
def table():
    """Review r0 is suspicious, but its reviewer's other reviews are not."""
    return pl.DataFrame(
        {
            "review_id": ["r0", "r1", "r2", "r3"],
            "reviewer_id": ["ann", "ann", "ann", "bob"],
            "product_id": ["p", "q", "s", "p"],
            "prior": [0.6, 0.05, 0.05, 0.9],
        }
    )


@pytest.fixture(scope="module")
def small(build_reviews, table):
    return build_reviews(table)


def test_a_review_saved_by_its_reviewers_history_says_so(small):
    story = story_of(small, "r0", threshold=0.3)
    assert story.verdict().startswith("Review r0 is not flagged: its spam belief, 0.0")
    assert story.verdict().endswith("is below the threshold of 0.300.")
    assert story.reason() == (
        "Its own prior, 0.600, reaches the threshold, but reviewer ann (-5.88 in log-odds) pulls "
        "the belief below the threshold, despite the opposite pull from product p (+1.13). Without "
        "the account's other reviews, the belief would reach the threshold."
    )


def test_a_flag_far_below_one_half_is_put_down_to_the_prior(small):
    story = story_of(small, "r0", threshold=0.001)
    assert story.short_verdict() == "flagged"
    assert story.reason() == (
        "Its own prior, 0.600, reaches the threshold, and product p (+1.13 in log-odds) pulls the "
        "belief further towards spam; the pull towards genuine from reviewer ann (-5.88) is too "
        "weak to change that."
    )


def test_a_belief_just_below_the_threshold_does_not_read_as_equal_to_it(small):
    belief = story_of(small, "r0").explanation.belief[1]
    words = story_of(small, "r0", threshold=belief * 1.0001).verdict().split()
    assert float(words[8].rstrip(",")) < float(words[-1].rstrip("."))


def test_the_detectors_own_verdict_is_not_credited_to_the_threshold(build_reviews, table):
    snapshot = build_reviews(table.with_columns(flagged=True))
    verdict = story_of(snapshot, "r0", threshold=0.3).verdict()
    assert "is flagged, according to the detector's own verdict" in verdict
    assert "is below the threshold" in verdict


def test_a_reviewer_gets_a_belief_and_no_verdict(small):
    story = story_of(small, "ann", kind="reviewer")
    assert story.short_verdict() == ""
    assert story.verdict().startswith("Reviewer ann has a spam belief of 0.0")


@pytest.mark.parametrize(
    ("target", "name", "belief"), [("sure", "spam", 1), ("never", "genuine", 0)]
)
def test_a_certain_prior_is_called_certain(certain, target, name, belief):
    story = story_of(certain, target, threshold=0.5)
    assert f"its spam belief, {belief}, " in story.verdict()
    assert story.reason().startswith(f"Its prior is certain that it is {name}")


def test_the_likelier_of_two_classes_is_named_first_and_a_tie_is_undecided(snapshot_of):
    snapshot = snapshot_of(
        network([[0.8, 0.2], [0.5, 0.5], [0.5, 0.5]], [(0, 1)], [[[9, 1], [1, 9]]])
    )
    assert story_of(snapshot, "1").verdict() == (
        "Node 1 is most likely c000: its belief is 0.740, against 0.260 for c001."
    )
    assert story_of(snapshot, "2").short_verdict() == "undecided"
    assert story_of(snapshot, "2").reason().endswith("it has no neighbours.")


def test_only_a_tree_without_a_major_term_gets_a_warning(small):
    story = story_of(small, "r0", size=9)
    alone = story.explanation.by_size[0]
    warning = story.omission_warning(alone)
    assert "leaves out strong evidence from reviewer ann (-5.88) and product p (+1.13)." in warning
    assert story.omission_warning(story.tree) == ""
    assert story.omission_warning(story.explanation.combined) == ""


def test_the_remedy_for_unsettled_messages_depends_on_who_made_them():
    assert convergence_warning(pb.SnapshotInfo(converged=True)) == ""
    assert "damping" in convergence_warning(pb.SnapshotInfo(sweeps=9, residual=0.4))
    assert "detector's own messages" in convergence_warning(pb.SnapshotInfo(residual=0.4))
