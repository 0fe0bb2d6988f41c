"""Seeded events for a live graph, and a plain record of what they should leave behind."""

import random
from contextlib import suppress
from dataclasses import asdict

import numpy as np
import polars as pl

import graphexp
from graphexp import Label, NewReview, Removal
from graphexp.common.events import event_to_proto
from graphexp.common.options import SearchOptions
from graphexp.engine.detector.threshold import log_cutoff
from graphexp.engine.explainers import LiveExplainer
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.ledger.segments import Segment
from graphexp.errors import GraphExpError
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

SETTLE = log_pb2.LoggedEvent(settle=log_pb2.Settle())
TIPPING_REVIEW = NewReview(review_id="new", reviewer_id="u0", product_id="other", prior=0.9)
"""Through its reviewer, it moves the `even_hub`."""


class World:
    """Makes up events, and keeps the reviews and labels that they leave.

    With `computed`, reviews have a rating and a time. Otherwise every prior is given.
    """

    def __init__(self, seed, *, reviews=60, reviewers=40, products=6, computed=False):
        self.rng = random.Random(seed)
        self.computed = computed
        self.reviews, self.labels, self.removed, self.sent = {}, {}, [], []
        self._count, self._answers = 0, {}
        self._present = []
        self.reviewer_priors = {f"u{n}": self._prior() for n in range(2 * reviewers)}
        self.product_priors = {f"p{n}": self._prior() for n in range(2 * products)}
        self._reach = (
            reviewers,
            products,
        )  # The snapshot has only some of the accounts and products.
        for _ in range(reviews):
            self.new_review()
        self._reach = 2 * reviewers, 2 * products

    def _prior(self):
        return round(self.rng.uniform(0.05, 0.9), 6)

    def new_review(self, **given):
        rng, (reviewers, products) = self.rng, self._reach
        fields = {
            "review_id": f"r{self._count}",
            "reviewer_id": f"u{int(reviewers * rng.random() ** 2)}",
            "product_id": f"p{rng.randrange(products)}",
        } | given
        self._count += 1
        if self.computed:
            fields |= {"rating": rng.randint(1, 5), "time": 1.6e9 + 20_000 * self._count}
        else:
            fields |= {
                "prior": self._prior(),
                "reviewer_prior": self.reviewer_priors[fields["reviewer_id"]],
                "product_prior": self.product_priors[fields["product_id"]],
            }
        review = self.reviews[fields["review_id"]] = NewReview(**fields)
        self._present.append(review.review_id)
        return review

    def removal(self, review_id=None):
        review_id = review_id or self.rng.choice(self._present)
        self._present.remove(review_id)
        del self.reviews[review_id]
        self.removed.append(review_id)
        return Removal(review_id=review_id)

    def label(self):
        """Some are for reviews that are still to come."""
        review_id = f"r{self.rng.randrange(self._count + 10)}"
        spam, weight = self.rng.random() < 0.4, self.rng.choice([1.0, 1.0, 4.0])
        label = Label(review_id=review_id, spam=spam, weight=weight)
        # A sampled label and another are kept apart, and the one that changed last counts.
        if self._answers.get((review_id, weight)) != spam:
            self.labels[review_id] = label
        self._answers[review_id, weight] = spam
        return label

    def events(self, count):
        """New reviews, with removals, labels and repeats mixed in."""
        made = []
        for _ in range(count):
            roll = self.rng.random()
            if roll < 0.1 and self.sent:
                made.append(self.rng.choice(self.sent))
            elif roll < 0.25:
                made.append(self.label())
            else:
                can_remove = roll < 0.45 and len(self.reviews) > 5
                self.sent.append(self.removal() if can_remove else self.new_review())
                made.append(self.sent[-1])
        return made

    def build(self, out, **options):
        """A full build of the reviews that there are now."""
        rows = pl.DataFrame([asdict(review) for review in self.reviews.values()])
        ids = "review_id", "reviewer_id", "product_id"
        if self.computed:
            table = rows.select(*ids, "rating", pl.from_epoch(pl.col("time").cast(pl.Int64)))
            return graphexp.build_reviews(table, out=out, rating_scale=(1, 5), **options)
        return graphexp.build_reviews(
            rows.select(*ids, "prior"),
            reviewers=rows.select("reviewer_id", prior="reviewer_prior").unique(),
            products=rows.select("product_id", prior="product_prior").unique(),
            out=out,
            **options,
        )


def even_hub(out, **options):
    """A product with 6,000 reviews and even odds, so that any change reaches all of them."""
    numbers = pl.int_range(6000)
    table = pl.select(
        review_id=pl.format("r{}", numbers),
        reviewer_id=pl.format("u{}", numbers),
        product_id=pl.lit("hub"),
        prior=0.5,
    )
    return graphexp.build_reviews(table, out=out, **options)


def logged(events):
    """The events as the log holds them."""
    return [
        event
        if isinstance(event, log_pb2.LoggedEvent)
        else log_pb2.LoggedEvent.FromString(event_to_proto(event).SerializeToString())
        for event in events
    ]


def archive_events(store, events):
    """Put events in a store's ledger, as a keeper would. Returns the last one's position."""
    ledger = Ledger(store)
    ledger.begin(graphexp.open_snapshot(store))
    end = ledger.end()
    assert ledger.append(Segment.of(end.position + 1, logged(events), end.stamp + 1), end)
    return end.position + len(events)


def settle(graph):
    """Do the work that is left over, as a worker would. Returns the changes."""
    changes = []
    for _ in range(1000):
        if graph.is_settled:
            return changes
        changes += graph.apply([SETTLE]).changes
    raise AssertionError("the graph does not settle")


def explanations(graph, targets, kind=None, **options):
    explainer = LiveExplainer(graph)
    return list(explainer.explain_each(targets, SearchOptions(**options), kind=kind))


def ids_of(snapshot, kind="review"):
    return snapshot.ids_of(np.array(snapshot.nodes_of(kind))).to_list()


def log_odds(snapshot, kind="review"):
    """By id."""
    nodes = snapshot.nodes_of(kind)
    genuine, spam = snapshot.log_beliefs[nodes.start : nodes.stop].T
    return dict(zip(ids_of(snapshot, kind), (spam - genuine).tolist(), strict=True))


def live_log_odds(graph, ids, kind="review"):
    searchable, rows = graph.rows_of([graph.find(node_id, kind) for node_id in ids])
    genuine, spam = searchable.log_beliefs[rows].T
    return dict(zip(ids, (spam - genuine).tolist(), strict=True))


def flagged_in(snapshot, threshold=None):
    cutoff = log_cutoff(threshold or snapshot.threshold)
    flagged = snapshot.log_beliefs[: len(snapshot.nodes_of()), 1] >= cutoff
    return set(snapshot.ids_of(np.flatnonzero(flagged)))


def after_changes(flagged, changes):
    """The flagged ids once the changes are applied. Each must really be a change."""
    flagged = set(flagged)
    for change in changes:
        assert (change.review_id in flagged) != change.flagged, f"{change} changes nothing"
        flagged ^= {change.review_id}
    return flagged


def changes_up_to(client, position, after=0):
    """What `watch` gives up to a position that has been applied. It has no end of its own."""
    changes = []
    request = pb.WatchVerdictsRequest(after=after)
    responses = client._connection.stub.WatchVerdicts(request, timeout=120)
    for response in responses:
        changes += [change for change in response.changes if change.position <= position]
        if response.position >= position:
            break
    responses.cancel()
    return changes


def watch_into(changes, client):
    """Ends when the client is closed. If it ends before, the comparison of the changes shows it."""
    with suppress(GraphExpError):
        for change in client.watch(after=0):
            changes.append(change)


def spam_review(number):
    """Each is flagged on arrival in the `reviews` snapshot, so a watcher hears of it."""
    return NewReview(
        review_id=f"new{number}", reviewer_id=f"new{number}", product_id="p1", prior=0.999
    )


def store_from(snapshot, folder):
    return graphexp.build_reviews(base=snapshot, out=folder / "store", store=True).path.parents[1]
