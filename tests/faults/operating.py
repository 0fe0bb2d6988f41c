"""What an operator does to a live store, and a plain model of the graph that must result."""

from dataclasses import asdict, dataclass, field

import polars as pl
import pytest

import graphexp
from graphexp import Label, NewReview, Removal
from graphexp.cli.snapshots import clean, rollback
from graphexp.engine.snapshot import store as stores
from graphexp.errors import InputError, NotFoundError
from tests.support.commands import invoke
from tests.support.live import World, log_odds


@dataclass
class Build:
    rows: dict
    """The reviews that it brought or kept, by id."""
    epsilon: float
    threshold: float


@dataclass
class Model:
    """The graph is the current build's reviews, with every event that was ever acknowledged."""

    builds: dict
    current: int = 1
    ingested: dict = field(default_factory=dict)
    removed: set = field(default_factory=set)
    labels: dict = field(default_factory=dict)

    @property
    def build(self):
        return self.builds[self.current]

    @property
    def reviews(self):
        everything = self.build.rows | self.ingested
        return {key: review for key, review in everything.items() if key not in self.removed}

    def take(self, event):
        if isinstance(event, NewReview):
            self.ingested[event.review_id] = event
        elif isinstance(event, Removal):
            self.removed.add(event.review_id)
        else:
            self.labels[event.review_id] = "spam" if event.spam else "genuine"


def tables_of(reviews, *, with_ids=True):
    rows = pl.DataFrame([asdict(review) for review in reviews])
    table = rows.select("review_id", "reviewer_id", "product_id", "prior")
    return {
        "reviews": table if with_ids else table.drop("review_id"),
        "reviewers": rows.select("reviewer_id", prior="reviewer_prior").unique(),
        "products": rows.select("product_id", prior="product_prior").unique(),
    }


class Operator:
    """Works on the store in `folder`. Each of `OPERATIONS` is a method."""

    OPERATIONS = (
        "first_export_published",
        "later_export_published",
        "export_without_ids_published",
        "reviews_added_by_build",
        "rolled_back",
        "cleaned",
    )

    def __init__(self, folder, seed, reviews=300):
        """The model keeps each build's threshold, so the `reviews` must not come to triple."""
        self.folder, self.store = folder, folder / "store"
        self.world = World(seed, reviews=reviews, reviewers=5000, products=3)
        self.rng = self.world.rng
        self.first_export = dict(self.world.reviews)
        first = self.world.build(self.store, store=True)
        self.model = Model({1: Build(self.first_export, 0.1, first.threshold)})
        self._sent = []

    def next_events(self, count, served):
        """New reviews, removals, labels and repeats. `served` are the reviews that can be named."""
        events, rng = [], self.rng
        present = [review_id for review_id in served if review_id not in self.model.removed]
        only_in_tables = sorted(
            set(present) - self.first_export.keys() - self.model.ingested.keys()
        )
        for _ in range(count):
            roll = rng.random()
            if roll < 0.15:
                event = Removal(review_id=present.pop(rng.randrange(len(present))))
            elif roll < 0.35:
                event = Label(review_id=rng.choice(present), spam=rng.random() < 0.4)
            elif roll < 0.4 and self._sent:
                event = rng.choice(self._sent)
            elif roll < 0.5 and only_in_tables:  # The stream catches up with an export.
                event = served[rng.choice(only_in_tables)]
            else:
                event = self.world.new_review()
            if not isinstance(event, Label):
                self._sent.append(event)
            self.model.take(event)
            events.append(event)
        return events

    def first_export_published(self):
        model = self.model
        if model.reviews.keys() <= self.first_export.keys() | model.ingested.keys():
            self._publish(self.first_export, **tables_of(self.first_export.values()))
        else:
            with pytest.raises(InputError, match="would drop"):
                self._publish(self.first_export, **tables_of(self.first_export.values()))

    def later_export_published(self, with_ids=True):
        """It lacks the newest reviews, and still has the last that were removed."""
        rows = self.model.reviews
        for review_id in list(self.model.ingested)[-5:]:
            if review_id not in self.model.build.rows:
                rows.pop(review_id, None)
        removed = [event.review_id for event in self._sent if isinstance(event, Removal)]
        stale = [self.world.reviews[review_id] for review_id in dict.fromkeys(removed[-20:])]
        self._publish(rows, **tables_of([*rows.values(), *stale], with_ids=with_ids))

    def export_without_ids_published(self):
        self.later_export_published(with_ids=False)

    def reviews_added_by_build(self):
        added = [self.world.new_review() for _ in range(10)]
        rows = self.model.build.rows | {review.review_id: review for review in added}
        self._publish(rows, base=self.store, **tables_of(added))

    def rolled_back(self):
        kept = {entry.build for entry in stores.read_index(self.store).snapshots}
        if earlier := [build for build in kept if build < self.model.current]:
            invoke(rollback, self.store)
            self.model.current = max(earlier)
        else:
            with pytest.raises(NotFoundError):
                invoke(rollback, self.store)

    def cleaned(self):
        invoke(clean, self.store, "--keep", self.rng.randrange(4), "--hours=0", "--appeal-days=0")

    def _publish(self, rows, **arguments):
        epsilon = round(self.rng.uniform(0.05, 0.3), 4)
        built = graphexp.build_reviews(out=self.store, product_epsilon=epsilon, **arguments)
        entries = stores.read_index(self.store).snapshots
        self.model.current = max(entry.build for entry in entries)
        self.model.builds[self.model.current] = Build(dict(rows), epsilon, built.threshold)

    def expected_log_odds(self):
        """Those of a build from nothing but the model's reviews."""
        tables, epsilon = tables_of(self.model.reviews.values()), self.model.build.epsilon
        out = self.folder / "rebuilt"
        return log_odds(graphexp.build_reviews(**tables, product_epsilon=epsilon, out=out))

    def check_answers(self, answers, expected):
        found = {each.target_id: each.log_belief[1] - each.log_belief[0] for each in answers}
        assert found == pytest.approx(expected, abs=1e-5)
        assert {each.verdict.threshold for each in answers} == {self.model.build.threshold}

    def check_store(self, expected):
        """In process, the store must have the model's reviews, labels, beliefs and threshold."""
        self.check_answers(graphexp.explain(self.store, list(expected), size=1), expected)
        graphexp.run_audit(self.store, size=1, out=self.folder / "audit")
        rows = graphexp.open_audit(self.folder / "audit").rows
        labels = dict(rows.select("review_id", "label").iter_rows())
        assert labels == {review_id: self.model.labels.get(review_id) for review_id in expected}
