"""Features of the days before a review: in a live graph, in its compaction and in a plain model."""

import math
import random

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import FreshReview, NewReview
from graphexp.engine.features.behaviour import Behaviour
from graphexp.engine.features.definitions import PAST_FEATURES, features_of
from graphexp.engine.features.feature import Burst, Decided, PastFacts, Tally
from graphexp.engine.live.graph import LiveGraph
from graphexp.inputs.building.folding import compact
from graphexp.v1 import audit_pb2 as pb
from tests.support.decisions import arrived, decided, reinstated, removed
from tests.support.detectors import detector
from tests.support.live import archive_events, explanations, logged

DAY = 86_400
DETECTOR = detector([("review", name) for name in PAST_FEATURES])
FIELDS = ("review_id", "reviewer_id", "product_id", "rating", "time")


class Story:
    """Makes up events in the order of their times, and works out what each review could know."""

    def __init__(self, seed):
        self.rng, self.now = random.Random(seed), 18_000.5 * DAY
        self.reviews, self.gone, self.decisions = {}, set(), []
        self.review(reviewer_id="u0", product_id="p0")

    def review(self, **given):
        rng = self.rng
        self.now += rng.choice([0, 0, 1, 2, 9]) * DAY + 1
        ids = {"reviewer_id": f"u{rng.randrange(25)}", "product_id": f"p{rng.randrange(3)}"}
        name = f"r{len(self.reviews)}"
        self.reviews[name] = pb.NewReview(
            review_id=name, **(ids | given), rating=rng.randint(1, 5), time=self.now
        )
        return self.reviews[name]

    def event(self):
        rng, roll = self.rng, self.rng.random()
        name = rng.choice(list(self.reviews)[-12:])
        if roll < 0.5:
            return arrived(self.review())
        if name in self.gone and roll < 0.6:
            self.gone.remove(name)
            return reinstated(self.reviews[name])
        if name not in self.gone and roll < 0.65 and self._keeps_its_nodes(name):
            self.gone.add(name)
            return removed(name)
        kind, target = rng.choice([("review", name)] * 4 + [("reviewer", "u0")])
        if rng.random() < 0.1:
            kind, target = "review", f"r{len(self.reviews)}"
        expires = rng.choice([None, None, self.now + 20 * DAY])
        # A replay of old reviews has decisions that bear today's time.
        time = rng.choice([self.now, 4e9])
        event = decided(target, kind, rng.choice([True, False, None]), time=time, expires=expires)
        self.decisions.append((event.decision, self.now // DAY + 1))
        return event

    def _keeps_its_nodes(self, name):
        """A compaction forgets an account or a product that has no review left."""
        others = [each for other, each in self.reviews.items() if other not in {name, *self.gone}]
        return all(
            getattr(self.reviews[name], field) in [getattr(each, field) for each in others]
            for field in ("reviewer_id", "product_id")
        )

    def features(self, review):
        day = review.time // DAY
        earlier = [each for each in self.reviews.values() if each.time // DAY < day]
        own = [each for each in earlier if each.product_id == review.product_id]
        first_days = {each.reviewer_id: each.time // DAY for each in reversed(earlier)}
        standing = {
            (each.kind, each.target_id): (each, since)
            for each, since in self.decisions
            if since <= day
        }
        known = []
        for (kind, target), (decision, since) in standing.items():
            about = (
                self.reviews.get(target) if kind == "review" else pb.NewReview(reviewer_id=target)
            )
            if about and decision.HasField("spam") and not 0 < decision.expires <= day * DAY:
                known.append((about, decision.spam, day - max(since, about.time // DAY + 1)))

        def tally(days):
            recent = [each for each in own if each.time // DAY >= day - days]
            new = sum(first_days[each.reviewer_id] == each.time // DAY for each in recent)
            return Tally(len(recent), new)

        def decisions(days):
            recent = [(about.product_id, spam) for about, spam, age in known if 0 <= age < days]
            of_all = [spam for product, spam in recent if product]
            of_own = [spam for product, spam in recent if product == review.product_id]
            return Decided(
                *(some.count(spam) for some in (of_own, of_all) for spam in (True, False))
            )

        def burst(days):
            is_first = review.rating in (1, 5) and review.reviewer_id not in first_days
            ages = [
                day - each.time // DAY
                for each in own
                if is_first and each.rating == review.rating
                if first_days[each.reviewer_id] == each.time // DAY
            ]
            before = sum(days < age <= days + 365 for age in ages)
            return Burst(days, sum(age <= days for age in ages), before)

        facts = PastFacts(
            (review.rating - 1) / 4,
            np.mean([(each.rating - 1) / 4 for each in own]) if own else math.nan,
            day - own[0].time // DAY if own else 0,
            *map(tally, (math.inf, 189, 7)),
            *map(decisions, (math.inf, 189, 28)),
            sum(
                about.reviewer_id == review.reviewer_id and not spam and age >= 0
                for about, spam, age in known
            ),
            tuple(map(burst, (2, 7, 28))),
        )
        return [feature.compute(facts) for feature in PAST_FEATURES.values()]


def build(reviews, out, content=DETECTOR):
    table = pl.DataFrame({name: [getattr(each, name) for each in reviews] for name in FIELDS})
    table = table.with_columns(pl.from_epoch(pl.col("time").cast(pl.Int64)))
    return graphexp.build_reviews(table, detector=content, rating_scale=(1, 5), out=out, store=True)


def values_in(answers):
    return np.array(
        [
            [
                each.value if each.HasField("value") else np.nan
                for each in answer.learned_prior.features
            ]
            for answer in answers
        ]
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_review_keeps_what_was_known_before_its_day(seed, tmp_path):
    story = Story(seed)
    snapshot = build([*story.reviews.values(), *(story.review() for _ in range(30))], tmp_path)
    for batch_size in (1, 7, 100):
        graph, events = LiveGraph(snapshot), [story.event() for _ in range(100)]
        for first in range(0, len(events), batch_size):
            fresh = FreshReview(
                reviewer_id="u1", product_id="p0", rating=5, time=story.now - 99 * DAY
            )
            explanations(graph, [fresh])
            graph.apply(events[first : first + batch_size])
        snapshot = compact(tmp_path, archive_events(tmp_path, events))
        present = [name for name in story.reviews if name not in story.gone]
        expected = np.array([story.features(story.reviews[name]) for name in present])
        for answers in (explanations(graph, present), graphexp.explain(snapshot, present)):
            assert values_in(answers) == pytest.approx(expected, abs=1e-5, nan_ok=True)
    varies = dict(zip(PAST_FEATURES, np.nanstd(expected, axis=0) > 0, strict=True))
    del varies["burst_so_far"]  # The next test has a burst.
    assert all(varies.values())


def test_each_review_of_a_burst_knows_only_the_days_before_it(tmp_path):
    story = Story(0)
    old = [*story.reviews.values(), *(story.review() for _ in range(150))]
    burst = [story.review(reviewer_id=f"new{each}", product_id="p0") for each in range(12)]
    for number, review in enumerate(burst):
        review.rating, review.time = 5, story.now + number // 3 * DAY
    graph = LiveGraph(build(old, tmp_path / "old"))
    graph.apply(list(map(arrived, burst)))
    ids, place = [each.review_id for each in burst], list(PAST_FEATURES).index("burst_so_far")
    expected = [story.features(review)[place] for review in burst]
    assert expected[0] == 0 < expected[3] == expected[5] < expected[6] < expected[9]
    rebuilt = build(old + burst, tmp_path / "all")
    for answers in (explanations(graph, ids), graphexp.explain(rebuilt, ids)):
        assert values_in(answers)[:, place] == pytest.approx(expected, abs=1e-5)


def test_a_late_review_knows_only_its_own_past_and_one_without_a_time_nothing(tmp_path):
    story = Story(0)
    reviews = [*story.reviews.values(), *(story.review() for _ in range(40))]
    late = reviews.pop(20)
    graph = LiveGraph(build(reviews, tmp_path))
    undated = NewReview(review_id="undated", reviewer_id="u0", product_id="p0", prior=0.5)
    graph.apply(logged([arrived(late), undated]))
    (values,) = values_in(explanations(graph, [late.review_id]))
    assert values == pytest.approx(np.array(story.features(late)), abs=1e-5, nan_ok=True)
    fresh = FreshReview(reviewer_id="u0", product_id="p0", rating=1, time=story.now + DAY)
    (values,) = values_in(explanations(graph, [fresh]))
    count = sum(each.product_id == "p0" for each in story.reviews.values())
    assert values[list(PAST_FEATURES).index("product_earlier_reviews")] == count


@pytest.mark.parametrize("kind", ["reviewer", "device"])
def test_tune_sees_a_linked_node_as_a_live_graph_had_it_on_arrival(kind, tmp_path):
    story, names = Story(1), [each.name for each in features_of(kind) if each.is_learnable]
    names = [name for name in names if name != "mean_rating_deviation"]  # The means move on.
    reviews = [*story.reviews.values(), *(story.review() for _ in range(50))]
    for number, review in enumerate(reviews):
        review.links["device"] = f"d{number % 5}"
    content = detector([("review", "rating"), *((kind, name) for name in names)])
    content["potentials"]["device"] = [[1, 1], [1, 1]]
    first = {name: [getattr(reviews[0], name)] for name in FIELDS} | {"device": ["d0"]}
    first["time"] = pl.from_epoch(pl.Series(first["time"]).cast(pl.Int64))
    snapshot = graphexp.build_reviews(
        first, detector=content, links={"device": "device"}, rating_scale=(1, 5), out=tmp_path
    )
    graph, live = LiveGraph(snapshot), []
    for review in reviews:
        graph.apply([arrived(review)])
        live += explanations(graph, [review.review_id])

    def numbered(ids):
        return np.unique(ids, return_inverse=True)[1].astype(np.int32)

    linked = {
        "reviewer": numbered([each.reviewer_id for each in reviews]),
        "product": numbered([each.product_id for each in reviews]),
        "device": numbered([each.links["device"] for each in reviews]),
    }
    ratings, days = np.array([((each.rating - 1) / 4, each.time // DAY) for each in reviews]).T
    on_arrival = Behaviour(linked, ratings.copy(), days.copy()).features_on_arrival(kind)
    expected = np.array([on_arrival[name] for name in names]).T
    assert values_in(live)[:, 1:] == pytest.approx(expected, nan_ok=True)
    if kind == "device":
        accounts = {each.reviewer_id for each in reviews[::5]}
        assert on_arrival["account_count"][-1] == len(accounts) < on_arrival["review_count"][-1]
