"""The running audit, against a plain count that explains every review after every event."""

from collections import Counter

import pytest

from graphexp import Label, NewReview
from graphexp.engine.live import journal
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.switching import flagged_ids
from tests.support.live import World, logged
from tests.support.sampling import audit_of

GROUPS = {"1": (0, 1), "2": (2, 2), "3-5": (3, 5), "6-10": (6, 10), "11+": (11, 10**9)}


def journal_of(graph, events):
    return graph.journal_of(logged(events), graph.apply(logged(events)))


def rates_of(group):
    names = "flag_rate", "rate", "false_positive_rate"
    return group.targets, *(
        getattr(group, name) if group.HasField(name) else None for name in names
    )


def plain_rates(judged, labels, group):
    """`judged` has each review's verdict and its reviewer's degree."""
    least, greatest = GROUPS[group]
    verdicts = {key: flag for key, (flag, degree) in judged.items() if least <= degree <= greatest}
    counts = Counter((labels[review_id], flag) for review_id, flag in verdicts.items())

    def share(part, rest):
        return part / (part + rest) if part + rest else None

    flagged = sum(verdicts.values())
    return (
        len(verdicts),
        share(flagged, len(verdicts) - flagged),
        share(counts[True, False], counts[True, True]),
        share(counts[False, True], counts[False, False]),
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_rates_are_those_of_a_plain_count(seed, tmp_path):
    world = World(seed, reviews=100, reviewers=100, computed=seed % 2)
    graph = LiveGraph(world.build(tmp_path))
    written = Counter(review.reviewer_id for review in world.reviews.values())
    parts, first, verdicts, reviewers = [], {}, {}, {}
    for _ in range(400):
        (event,) = world.events(1)
        parts.append(journal_of(graph, [event]))
        flagged = set(flagged_ids(graph))
        degrees = Counter(review.reviewer_id for review in world.reviews.values())
        if isinstance(event, NewReview) and event.review_id not in first:
            reviewers[event.review_id] = event.reviewer_id
            written[event.reviewer_id] += 1
            first[event.review_id] = event.review_id in flagged, degrees[event.reviewer_id]
        verdicts |= {key: key in flagged for key in first.keys() & world.reviews.keys()}
    current = {key: (verdicts[key], written[reviewers[key]]) for key in first}
    labels = {key: world.rng.random() < 0.4 for key in first}
    final = [Label(review_id=key, spam=spam, source="final") for key, spam in labels.items()]

    rates = audit_of(journal.joined([*parts, journal_of(graph, final)])).rates()
    assert first != current
    for verdict, judged in (("first", first), ("current", current)):
        for group in rates[verdict].by_reviewer_degree:
            assert rates_of(group) == pytest.approx(plain_rates(judged, labels, group.name))


def test_an_empty_window_has_counts_but_no_rates():
    for groups, gap, _ in audit_of(journal.Journal()).rates().values():
        assert [group.name for group in groups] == list(GROUPS)
        assert {rates_of(group) for group in groups} == {(0, None, None, None)} and gap is None


def test_the_gap_needs_enough_labelled_spam_in_two_groups(tmp_path):
    graph, parts, gaps = LiveGraph(World(0).build(tmp_path)), [], []
    for number in range(30):
        events = []
        for name, reviewer, prior in (("a", "x", 0.999), ("b", "y", 1e-9), ("c", "y", 1e-9)):
            ids = {"review_id": f"{name}{number}", "product_id": f"{name}{number}"}
            events.append(NewReview(**ids, reviewer_id=f"{reviewer}{number}", prior=prior))
            events.append(Label(review_id=ids["review_id"], spam=True))
        parts.append(journal_of(graph, events))
        if number >= 28:
            rates = audit_of(journal.joined(parts)).rates()
            gaps.append({name: each.gap for name, each in rates.items()})
    assert gaps == [{"first": None, "current": None}, {"first": 0.5, "current": 1}]
