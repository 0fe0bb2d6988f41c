import polars as pl
import pytest

import graphexp
from graphexp.common.convergence import convergence_warning
from graphexp.outputs.explanation.sentences import Story
from graphexp.v1 import audit_pb2 as pb
from tests.support.graphs import network
from tests.support.messages import mentions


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
    assert mentions(story.verdict(), "r0", "not flagged", "account's history", "vouches")
    belief, history, what_if, product = story.reason().split(". ")
    assert mentions(belief, 0.0128, "below", 0.3, "top 50%")
    assert mentions(history, "2 other reviews", "vouch", -3.71, "bottom 25%")
    assert mentions(what_if, "Without", "other reviews", "would reach")
    assert mentions(product, "Against", "product", "1 other review", "spam", "+1.22", "top 25%")


def test_a_belief_just_below_the_threshold_does_not_read_as_equal_to_it(small):
    belief = story_of(small, "r0").explanation.belief[1]
    words = story_of(small, "r0", threshold=belief * 1.0001).reason().split()
    assert float(words[3].rstrip(",")) < float(words[9].rstrip(","))


def test_our_reason_is_not_passed_off_as_that_of_a_detector_that_disagrees(build_reviews, table):
    snapshot = build_reviews(table.with_columns(flagged=True))
    differs, agrees = (story_of(snapshot, target, threshold=0.3) for target in ("r0", "r3"))
    assert mentions(differs.verdict(), "r0 is flagged", "own verdict", "disagrees", "not", "reason")
    assert "is below the threshold" in differs.reason()
    assert mentions(agrees.verdict(), "own verdict", "agrees", "because")


def test_an_explanation_that_was_stored_without_leads_is_told_without_them(small):
    story = story_of(small, "r0", threshold=0.3)
    story.explanation.ClearField("typical_log_odds")
    story.explanation.ClearField("reason")
    stored = Story(story.explanation, small.info())
    assert mentions(stored.verdict(), "r0", "not flagged.")
    assert mentions(stored.reason(), "strongest", "reviewer ann (-5.88)")


def test_a_reviewer_gets_a_belief_and_no_verdict(small):
    story = story_of(small, "ann", kind="reviewer")
    assert story.short_verdict() == ""
    assert mentions(story.verdict(), "Reviewer ann", "belief") and "flagged" not in story.verdict()
    assert f"{story.explanation.belief[1]:.3g}" in story.verdict()


@pytest.mark.parametrize(
    ("target", "name", "belief"), [("sure", "spam", 1), ("never", "genuine", 0)]
)
def test_a_certain_prior_is_called_certain(certain, target, name, belief):
    story = story_of(certain, target, threshold=0.5)
    assert story.reason().startswith(f"Its spam belief, {belief}, ")
    assert mentions(story.reason(), "prior is certain", name)


def test_the_likelier_of_two_classes_is_named_first_and_a_tie_is_undecided(snapshot_of):
    snapshot = snapshot_of(
        network([[0.8, 0.2], [0.5, 0.5], [0.5, 0.5]], [(0, 1)], [[[9, 1], [1, 9]]])
    )
    assert mentions(story_of(snapshot, "1").verdict(), "Node 1", "c000", "0.740", "0.260", "c001")
    assert story_of(snapshot, "2").short_verdict() == "undecided"
    assert story_of(snapshot, "2").reason().endswith("it has no neighbours.")


def test_only_a_tree_without_a_major_term_gets_a_warning(small):
    story = story_of(small, "r0", size=9)
    alone = story.explanation.by_size[0]
    warning = story.omission_warning(alone)
    assert mentions(warning, "leaves out", "reviewer ann", -3.71)
    assert story.omission_warning(story.tree) == ""
    assert story.omission_warning(story.explanation.combined) == ""


def test_the_remedy_for_unsettled_messages_depends_on_who_made_them():
    assert convergence_warning(pb.SnapshotInfo(converged=True)) == ""
    assert "damping" in convergence_warning(pb.SnapshotInfo(sweeps=9, residual=0.4))
    assert "detector's own messages" in convergence_warning(pb.SnapshotInfo(residual=0.4))
