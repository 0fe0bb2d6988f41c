"""A replay of YelpZip's last weeks, with two scored detectors and a shadow, against plain counts.

The scores are made up from the labels and noise. The shadow's potentials pass nothing, so its
verdicts follow from a review's rating and its account's number of reviews.
"""

import math
import random
from collections import Counter, defaultdict
from datetime import timedelta

import grpc
import polars as pl
import pytest

import graphexp
from graphexp import Label, NewReview, Removal, Score
from graphexp.common.shares import share_of
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1.audit_pb2_grpc import AuditServiceStub
from tests.support.servers import running
from tests.support.tools import eventually

BUILT_WEEKS, REPLAYED_WEEKS = 4, 4
RATE_NAMES = ("flagged", "false_negative", "false_positive", "precision")
SHADOW = {
    "format": "graphexp-detector",
    "version": 2,
    "name": "extremes",
    "potentials": {kind: [[0.5, 0.5], [0.5, 0.5]] for kind in ("reviewer", "product")},
    "thresholds": [
        {"min_reviewer_degree": 1, "threshold": 0.55},
        {"min_reviewer_degree": 2, "threshold": 0.8},
    ],
    "prior": {
        "base": 0,
        "terms": [
            {
                "kind": "review",
                "feature": "rating",
                "edges": [0.1, 0.9],
                "added": [2, -2, 1],
                "if_missing": 0,
            }
        ],
    },
}
GROUP_OF_DEGREE = {1: "1", 2: "2"} | dict.fromkeys((3, 4, 5), "3-5")
GROUP_OF_DEGREE |= dict.fromkeys(range(6, 11), "6-10")


def shadow_flags(review, degree):
    return review.rating == 1 or (review.rating == 5 and degree == 1)


def events_of(reviews, rng):
    """Each day's reviews with their scores, and then the labels and removals of the day before."""
    events, late = [], []
    for day in reviews.partition_by("time"):
        yesterday, late = late, []
        for row in day.iter_rows(named=True):
            spam, review_id = row.pop("label") == "spam", row["review_id"]
            score = rng.gauss(spam, 1)
            v7 = Score(review_id=review_id, detector="v7", score=score, flagged=score > 1.4)
            rank = Score(review_id=review_id, detector="rank", score=rng.gauss(spam, 2))
            events += (
                [v7] * (rng.random() < 0.9) + [NewReview(**row)] + [rank] * (row["rating"] != 3)
            )
            if rng.random() < 0.05:
                late.append(Score(review_id=review_id, detector="v7", flagged=spam))
            late += [Label(review_id=review_id, spam=spam)]
            late += [Removal(review_id=review_id)] * (spam and score > 1.4)
        events += yesterday
    return events + late


class Counted:
    """What the events, and a watcher's changes, say of each review that arrived."""

    def __init__(self, built, events, changes):
        self.reviews, self.spam, self.first_degree = {}, {}, {}
        self.first, self.current = defaultdict(dict), defaultdict(dict)
        self.written = Counter(built["reviewer_id"])
        present, ranks = self.written.copy(), {}
        for event in events:
            review_id = event.review_id
            if isinstance(event, NewReview):
                self.reviews[review_id] = event
                self.written[event.reviewer_id] += 1
                present[event.reviewer_id] += 1
                self.first_degree[review_id] = degree = present[event.reviewer_id]
                self.first["extremes"][review_id] = shadow_flags(event, degree)
                self.first["graph"][review_id] = self.current["graph"][review_id] = False
            elif isinstance(event, Removal):
                review = self.reviews[review_id]
                self.current["extremes"][review_id] = shadow_flags(
                    review, present[review.reviewer_id]
                )
                present[review.reviewer_id] -= 1
            elif isinstance(event, Label):
                self.spam[review_id] = event.spam
            elif event.detector == "rank":
                ranks[review_id] = event.score
            else:
                self.first["v7"].setdefault(review_id, event.flagged)
                self.current["v7"][review_id] = event.flagged
        for review_id, review in self.reviews.items():
            flagged = shadow_flags(review, present[review.reviewer_id])
            self.current["extremes"].setdefault(review_id, flagged)
        least = sorted(ranks.values())[-math.ceil(len(ranks) / 10)]
        self.first["rank"] = self.current["rank"] = {
            id: rank >= least for id, rank in ranks.items()
        }
        for change in changes:
            is_own = change.cause_id == change.review_id
            if is_own and change.cause == "review":
                self.first["graph"][change.review_id] = change.flagged
            if change.review_id in self.reviews and not (is_own and change.cause == "removal"):
                self.current["graph"][change.review_id] = change.flagged

    def cells(self, detector, on_arrival):
        """By week and group, the number of reviews with each verdict and label."""
        verdicts, cells = (
            (self.first if on_arrival else self.current)[detector],
            defaultdict(Counter),
        )
        for review_id, review in self.reviews.items():
            week = (review.time - timedelta(days=review.time.weekday())).isoformat()
            degree = (
                self.first_degree[review_id] if on_arrival else self.written[review.reviewer_id]
            )
            for group in ("all", GROUP_OF_DEGREE.get(degree, "11+")):
                cells[week, group][verdicts.get(review_id), self.spam[review_id]] += 1
        return cells


def assert_rates(group, cells, names):
    caught, missed = cells[True, True], cells[False, True]
    false_flags, passed = cells[True, False], cells[False, False]
    expected = {
        "false_negative": (missed, missed + caught),
        "false_positive": (false_flags, false_flags + passed),
        "precision": (caught, caught + false_flags),
        "flagged": (caught + false_flags, caught + missed + false_flags + passed),
    }
    for name in names:
        share, (count, total) = share_of(group, name), expected[name]
        assert (share.count, share.total) == (count, total)
        assert share.rate == pytest.approx(count / total) if total else not share.HasField("rate")
    return len(names)


def replay(data, folder, built_weeks, replayed_weeks):
    """Returns the number of events, and of the rates that were checked."""
    names = ["reviewer_id", "product_id", "rating", "label", "time"]
    reviews = (
        pl.read_csv(
            data / "yelpzip/metadata.gz", separator="\t", has_header=False, new_columns=names
        )
        .sort("time", maintain_order=True)
        .with_columns(
            pl.col("reviewer_id", "product_id").cast(str),
            pl.col("time").str.to_date(),
            label=pl.col("label").replace_strict({-1: "spam", 1: "genuine"}),
            review_id=pl.format("r{}", pl.int_range(pl.len())),
        )
    )
    start = reviews["time"].max() - timedelta(weeks=replayed_weeks)
    built = reviews.filter(
        pl.col("time").is_between(start - timedelta(weeks=built_weeks), start, "left")
    )
    events = events_of(reviews.filter(pl.col("time") >= start), random.Random(0))
    graphexp.build_reviews(built, out=folder / "store", store=True)
    flags = ["--compact-events", min(len(events) * 2 // 3, 100_000)]
    with (
        running(folder / "store", folder, live=True, worker_count=1, service_flags=flags) as stack,
        graphexp.Client(stack.address) as client,
    ):
        client.add_shadow(SHADOW)
        assert client.ingest(events).accepted == len(events)
        eventually(lambda: client.get_snapshot().position)
        reports = {
            name: client.run_audit(of=name, since=start, every="week", size=2)
            for name in ("graph", "v7", "rank", "extremes")
        }
        changes = changes_up_to(stack.address, reports["graph"].snapshot.position)
    counted, checked = Counted(built, events, changes), 0
    for name, report in reports.items():
        first, current = (counted.cells(name, on_arrival) for on_arrival in (True, False))
        assert {period.name for period in report.timeline.periods} == {week for week, _ in current}
        for period in report.timeline.periods:
            for rates, cells in ((period.on_arrival, first), (period.current, current)):
                checked += assert_rates(rates.overall, cells[period.name, "all"], RATE_NAMES)
                for group in rates.by_reviewer_degree:
                    checked += assert_rates(
                        group, cells[period.name, group.name], ["false_negative"]
                    )
            of_week = current[period.name, "all"]
            assert period.current.overall.unscored == of_week[None, True] + of_week[None, False]
    return len(events), checked


def changes_up_to(address, position):
    changes = []
    with grpc.insecure_channel(address) as channel:
        for response in AuditServiceStub(channel).WatchVerdicts(pb.WatchVerdictsRequest(after=0)):
            changes += (change for change in response.changes if change.position <= position)
            if response.position >= position:
                break
    return changes


def test_every_rate_by_week_equals_a_count_from_the_events(shared_data, tmp_path):
    _events, checked = replay(shared_data, tmp_path, BUILT_WEEKS, REPLAYED_WEEKS)
    assert checked > 4 * REPLAYED_WEEKS * 2 * len(RATE_NAMES)
