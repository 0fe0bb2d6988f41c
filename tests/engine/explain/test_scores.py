"""What explanations and lists say of the team's own detectors, frozen and live."""

import pytest

import graphexp
from graphexp import Decision, FreshReview, Removal, Score
from graphexp.common.options import SearchOptions
from graphexp.engine.explainers.frozen import Explainer
from graphexp.engine.explainers.live import LiveExplainer
from graphexp.v1 import audit_pb2 as pb
from tests.support.decisions import reinstated
from tests.support.live import logged
from tests.support.messages import mentions
from tests.support.moderation import Platform, detector
from tests.support.scores import review, table

IDS = [f"r{number}" for number in (1, 2, 3, 4, 19, 39, 40, 41, 42)]


def score(number, name="own", **said):
    return Score(review_id=f"r{number}", detector=name, **said)


def said_by(explainer):
    """By review: whether its verdict is that of "own", that verdict, and the scores."""
    answers = list(explainer.explain_each(IDS, SearchOptions(size=2)))
    listed = explainer.lister().reviews_by_id(IDS).reviews
    assert [each.flagged for each in listed] == [each.verdict.flagged for each in answers]
    for each in answers:
        assert ("own verdict" in each.reason) == each.verdict.from_detector
        assert ("is not flagged" in each.reason) != each.verdict.flagged
    return {
        each.target_id: (each.verdict.from_detector, each.verdict.flagged, list(each.scores))
        for each in answers
    }


def test_own_verdicts_follow_events_and_outlast_a_compaction(tmp_path):
    """The cells are the reviews' numbers, so the top tenth of those with a score starts at 28."""
    reviews = table(
        40, detector_score=lambda number: None if number in (4, 19) or number > 30 else number
    )
    platform = Platform(tmp_path, reviews)
    as_built = said_by_ids(Explainer(platform.graph.snapshot))
    assert as_built == {"r1": (True, False), "r4": (False, False), "r19": (False, True)}

    back = reinstated(logged([review(3)])[0].review)
    events = [score(40, score=28), review(40), review(41), review(42), score(41, score=27.5)]
    events += [score(1, flagged=True), score(2, flagged=True), Decision(target_id="r2", spam=False)]
    events += [
        Removal(review_id="r3"),
        back,
        score(19, "v7", flagged=False),
        score(19, "a", score=3),
    ]
    platform.send([*events, *(score(100 + number, score=1000) for number in range(9))])
    live = said_by(LiveExplainer(platform.graph))
    assert {review_id: said[:2] for review_id, said in live.items()} == {
        "r1": (True, True),
        "r2": (False, False),
        "r3": (True, False),
        "r4": (False, False),
        "r19": (False, True),
        "r39": (False, True),
        "r40": (True, True),
        "r41": (True, False),
        "r42": (False, False),
    }
    assert live["r19"][2] == [
        pb.DetectorScore(detector="a", score=3),
        pb.DetectorScore(detector="v7", flagged=False, differs=True),
    ]
    assert (
        live["r3"][2] == [pb.DetectorScore(detector="own", score=3, flagged=False)]
        and not live["r42"][2]
    )

    platform.compact()
    assert (
        said_by(LiveExplainer(platform.graph))
        == live
        == said_by(Explainer(platform.graph.snapshot))
    )
    fresh = FreshReview(review_id="r100", reviewer_id="u1", product_id="p1", prior=0.01)
    (why,) = graphexp.explain(platform.store, fresh)
    assert why.verdict.flagged and mentions(why.reason, "disagrees", "not", "reason")


def said_by_ids(explainer):
    answers = explainer.explain_each(["r1", "r4", "r19"], SearchOptions(size=2))
    return {each.target_id: (each.verdict.from_detector, each.verdict.flagged) for each in answers}


@pytest.mark.parametrize("is_tuned", [False, True])
def test_own_needs_no_column_and_gives_way_to_a_detector_file(tmp_path, is_tuned):
    platform = Platform(tmp_path, table(43), detector=detector("d", 0.99) if is_tuned else None)
    platform.send([score(1, flagged=True), score(2, score=5)])
    live = said_by(LiveExplainer(platform.graph))
    assert live["r1"] == (
        not is_tuned,
        not is_tuned,
        [pb.DetectorScore(detector="own", flagged=True, differs=True)],
    )
    assert live["r2"][:2] == (False, False)  # Without a build's threshold, a score is no verdict.
    platform.compact()
    assert said_by(Explainer(platform.graph.snapshot)) == live
