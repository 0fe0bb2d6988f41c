"""The running audit, against a plain count that explains every review after every event."""

from collections import Counter

import pytest

from graphexp import Label, NewReview
from graphexp.engine.auditing.running import miss_rate_gap, running_rates
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.switching import flagged_ids
from tests.support.live import World, logged

GROUPS = {"1": (0, 1), "2": (2, 2), "3-5": (3, 5), "6-10": (6, 10), "11+": (11, 10**9)}


def plain_rates(judged, labels, group):
    """`judged` has each review's verdict and its reviewer's degree."""
    least, greatest = GROUPS[group]
    verdicts = {key: flag for key, (flag, degree) in judged.items() if least <= degree <= greatest}
    weights = Counter()
    for review_id in verdicts.keys() & labels.keys():
        weights[labels[review_id].spam, verdicts[review_id]] += labels[review_id].weight

    # These labels have weights. A verdict that none covers leaves the error rates untold.
    unseen = sum(not weights[True, flag] + weights[False, flag] for flag in verdicts.values())

    def share(part, rest, unseen=0):
        return part / (part + rest) if part + rest and unseen <= 0.01 * (part + rest) else None

    flagged = sum(verdicts.values())
    return (
        len(verdicts),
        share(flagged, len(verdicts) - flagged),
        share(weights[True, False], weights[True, True], unseen),
        share(weights[False, True], weights[False, False], unseen),
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_rates_are_those_of_a_plain_count(seed, tmp_path):
    world = World(seed, reviews=100, reviewers=100, computed=seed % 2)
    graph = LiveGraph(world.build(tmp_path))
    journal, first, verdicts, reviewers = b"", {}, {}, {}
    for _ in range(400):
        (event,) = world.events(1)
        journal += graph.journal_of(logged([event]), graph.apply(logged([event])))
        flagged = set(flagged_ids(graph))
        degrees = Counter(review.reviewer_id for review in world.reviews.values())
        if isinstance(event, NewReview) and event.review_id not in first:
            reviewers[event.review_id] = event.reviewer_id
            first[event.review_id] = event.review_id in flagged, degrees[event.reviewer_id]
        verdicts |= {key: key in flagged for key in first.keys() & world.reviews.keys()}
    current = {key: (verdicts[key], degrees[reviewers[key]]) for key in first}

    rates = running_rates(journal)
    assert first != current
    for verdict, judged in (("first", first), ("current", current)):
        for group in rates[verdict]:
            found = group.counts["all"], *group[2:5]
            assert found == pytest.approx(plain_rates(judged, world.labels, group.name))


def test_an_empty_window_has_counts_but_no_rates():
    for groups in running_rates(b"").values():
        assert [group.name for group in groups] == list(GROUPS)
        assert all(group[2:] == (None, None, None, False) for group in groups)
        assert miss_rate_gap(groups) is None


def test_the_gap_needs_enough_labelled_spam_in_two_groups(tmp_path):
    graph, journal, gaps = LiveGraph(World(0).build(tmp_path)), b"", []
    for number in range(30):
        events = []
        for name, reviewer, prior in (("a", "x", 0.999), ("b", "y", 1e-9), ("c", "y", 1e-9)):
            ids = {"review_id": f"{name}{number}", "product_id": f"{name}{number}"}
            events.append(NewReview(**ids, reviewer_id=f"{reviewer}{number}", prior=prior))
            events.append(Label(review_id=ids["review_id"], spam=True))
        journal += graph.journal_of(logged(events), graph.apply(logged(events)))
        gaps.append({name: miss_rate_gap(each) for name, each in running_rates(journal).items()})
    assert gaps[28] == {"first": None, "current": None}
    assert gaps[29] == {"first": 0.5, "current": 1}


def rates_when_labelled(tmp_path, is_labelled):
    """400 accounts write a review each. A quarter are flagged, and half of each verdict is spam."""
    graph, events = LiveGraph(World(0).build(tmp_path)), []
    for number in range(400):
        name, is_flagged = f"n{number}", number < 100
        ids = {"review_id": name, "reviewer_id": name, "product_id": name}
        events.append(NewReview(**ids, prior=0.9999 if is_flagged else 1e-9))
        if is_labelled(number):
            events.append(Label(review_id=name, spam=number % 2 == 0))
    rates = running_rates(graph.journal_of(logged(events), graph.apply(logged(events))))
    return rates["first"][0], rates["current"][0]


def test_with_only_flagged_reviews_labelled_there_is_no_error_rate(tmp_path):
    for group in rates_when_labelled(tmp_path, lambda number: number < 100):
        assert (group.counts["spam"], group.counts["missed"], group.flag_rate) == (50, 0, 0.25)
        assert group[3:] == (None, None, False)


def test_a_sample_of_the_unflagged_reviews_stands_for_all_of_them(tmp_path):
    for group in rates_when_labelled(tmp_path, lambda number: number < 130):
        assert (group.counts["spam"], group.counts["missed"]) == (65, 15)
        assert group[3:5] == pytest.approx((0.75, 0.25))
