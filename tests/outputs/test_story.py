import polars as pl
import pytest

import graphexp
from graphexp.common.convergence import convergence_warning
from graphexp.outputs.explanation.sentences import Story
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
    assert story.verdict() == (
        "Review r0 is not flagged, mainly because its account's history vouches for it."
    )
    assert story.reason() == (
        "Its spam belief, 0.0128, is below the threshold of 0.3, and ranks in the top 50% of all "
        "reviews. The account's 2 other reviews vouch for it (-3.71 in log-odds beside a typical "
        "review, bottom 25%). Without the account's other reviews, the belief would reach the "
        "threshold. Against it, the product, with 1 other review, looks like a target of spam "
        "(+1.22, top 25%)."
    )


def test_a_belief_just_below_the_threshold_does_not_read_as_equal_to_it(small):
    belief = story_of(small, "r0").explanation.belief[1]
    words = story_of(small, "r0", threshold=belief * 1.0001).reason().split()
    assert float(words[3].rstrip(",")) < float(words[9].rstrip(","))


def test_our_reason_is_not_passed_off_as_that_of_a_detector_that_disagrees(build_reviews, table):
    snapshot = build_reviews(table.with_columns(flagged=True))
    differs, agrees = (story_of(snapshot, target, threshold=0.3) for target in ("r0", "r3"))
    assert differs.verdict() == (
        "Review r0 is flagged, according to the detector's own verdict. Our belief disagrees, so "
        "what follows is not the detector's reason."
    )
    assert "is below the threshold" in differs.reason()
    assert "own verdict. Our belief agrees, mainly because" in agrees.verdict()


def test_an_explanation_that_was_stored_without_leads_is_told_without_them(small):
    story = story_of(small, "r0", threshold=0.3)
    story.explanation.ClearField("typical_log_odds")
    stored = Story(story.explanation, small.info())
    assert stored.verdict() == "Review r0 is not flagged."
    assert "the strongest comes from reviewer ann (-5.88)" in stored.reason()


def test_a_reviewer_gets_a_belief_and_no_verdict(small):
    story = story_of(small, "ann", kind="reviewer")
    assert story.short_verdict() == ""
    assert story.verdict().startswith("Reviewer ann has a spam belief of 0.0")


@pytest.mark.parametrize(
    ("target", "name", "belief"), [("sure", "spam", 1), ("never", "genuine", 0)]
)
def test_a_certain_prior_is_called_certain(certain, target, name, belief):
    story = story_of(certain, target, threshold=0.5)
    assert story.reason().startswith(f"Its spam belief, {belief}, ")
    assert f"Its prior is certain that it is {name}" in story.reason()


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
    assert "leaves out strong evidence from reviewer ann (-3.71 beside a typical review)" in warning
    assert story.omission_warning(story.tree) == ""
    assert story.omission_warning(story.explanation.combined) == ""


def test_the_remedy_for_unsettled_messages_depends_on_who_made_them():
    assert convergence_warning(pb.SnapshotInfo(converged=True)) == ""
    assert "damping" in convergence_warning(pb.SnapshotInfo(sweeps=9, residual=0.4))
    assert "detector's own messages" in convergence_warning(pb.SnapshotInfo(residual=0.4))
