"""Seeded events with links and decisions, and a plain model of the priors that they should give."""

import math
import random
from collections import Counter, defaultdict

import polars as pl

from graphexp.engine.detector.centring import centred, with_links
from graphexp.engine.detector.detector import SPEAGLE
from graphexp.engine.snapshot.write import write_snapshot
from graphexp.inputs.building.history.decision_tables import add_decisions
from graphexp.inputs.building.history.earlier_build import notes_of
from graphexp.inputs.building.review_network import review_network
from graphexp.inputs.tables.summary import Summary
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1.log_pb2 import Expiry, LoggedEvent
from tests.support.networks import read_review_network

LINKS = ("device", "ip")
WITH_LINKS = with_links(centred(SPEAGLE), LINKS)
FAR_FUTURE = 4e9


def review(review_id, reviewer_id, product_id="p0", prior=0.1, time=None, **links):
    return pb.NewReview(
        review_id=review_id,
        reviewer_id=reviewer_id,
        product_id=product_id,
        prior=prior,
        time=time,
        links=links,
    )


def decided(target_id, kind="review", spam=True, **fields):
    return LoggedEvent(decision=pb.Decision(target_id=target_id, kind=kind, spam=spam, **fields))


def arrived(new_review):
    return LoggedEvent(review=new_review)


def removed(review_id):
    return LoggedEvent(removal=pb.Removal(review_id=review_id))


def reinstated(old):
    return LoggedEvent(reinstatement=pb.Reinstatement(review_id=old.review_id, review=old))


def build(reviews, out, detector=WITH_LINKS, decisions=(), **options):
    """`reviews` are messages, and `decisions` are events that a table gives."""
    columns = {
        name: [getattr(each, name) for each in reviews]
        for name in ("review_id", "reviewer_id", "product_id", "prior")
    }
    table = pl.DataFrame(columns)
    if reviews[0].HasField("time"):
        table = table.with_columns(time=pl.from_epoch(pl.Series([int(r.time) for r in reviews])))
    tables = read_review_network(table)[0].tables
    by_id = {each.review_id: each.links for each in reviews}
    for kind in list(detector.potentials)[2:]:
        cells = [by_id[review_id].get(kind) for review_id in tables["reviews"]["review_id"]]
        tables["reviews"] = tables["reviews"].with_columns(
            pl.Series(f"{kind}_id", cells, pl.String)
        )
    summary = Summary()
    if decisions:
        add_decisions(tables, _frame_of([each.decision for each in decisions]), 0, summary)
    network = review_network(tables, detector, None, summary)
    return write_snapshot(network, out, notes=notes_of(summary, {}), **options)


def _frame_of(decisions):
    names = "kind", "target_id", "spam", "reason", "by", "time", "expires"
    given = [{field.name: value for field, value in each.ListFields()} for each in decisions]
    return pl.DataFrame({name: [each.get(name) for each in given] for name in names})


class Moderated:
    """Makes up events, and keeps what they leave."""

    def __init__(self, seed, links=LINKS, reviews=50):
        self.rng, self.links = random.Random(seed), links
        self.ever, self.gone, self.decisions, self.now = {}, set(), {}, FAR_FUTURE
        for _ in range(reviews):
            self._new_review()

    @property
    def reviews(self):
        return [each for name, each in self.ever.items() if name not in self.gone]

    def _new_review(self):
        rng, account = self.rng, self.rng.randrange(20 + len(self.ever) // 3)
        links = {  # Accounts with close numbers share, which makes rings.
            kind: f"{kind}{account // 6 + rng.randrange(2)}"
            for kind in self.links
            if rng.random() < 0.6
        }
        name = f"r{len(self.ever)}"
        prior = round(rng.uniform(0.02, 0.4), 4)
        self.ever[name] = review(name, f"u{account}", f"p{rng.randrange(12)}", prior, **links)
        return self.ever[name]

    def event(self):
        rng, roll = self.rng, self.rng.random()
        if roll < 0.4:
            return arrived(self._new_review())
        if roll < 0.55:
            self.gone.add(name := rng.choice(self.reviews).review_id)
            return removed(name)
        if roll < 0.62 and self.gone:
            self.gone.remove(name := rng.choice(sorted(self.gone)))
            return reinstated(self.ever[name])
        if roll < 0.68:
            self.now += 1
            self.decisions = {
                target: each
                for target, each in self.decisions.items()
                if not 0 < each.expires <= self.now
            }
            return LoggedEvent(expiry=Expiry(time=self.now))
        if roll < 0.8 and self.decisions:
            kind, target_id = rng.choice(sorted(self.decisions))
            del self.decisions[kind, target_id]
            return decided(target_id, kind, spam=None)
        kind = rng.choice(["review", "review", "review", "reviewer", *self.links[:1]])
        prefix, count = {"review": ("r", len(self.ever) + 5), "reviewer": ("u", 40)}.get(
            kind, (kind, 8)
        )
        expires = self.now + rng.randint(1, 3) if rng.random() < 0.4 else None
        event = decided(
            f"{prefix}{rng.randrange(count)}", kind, rng.random() < 0.7, expires=expires
        )
        self.decisions[kind, event.decision.target_id] = event.decision
        return event

    def _spam(self, kind, node_id):
        decision = self.decisions.get((kind, node_id))
        return None if decision is None else decision.spam

    def _class_of(self, account):
        own = self._spam("reviewer", account)
        of_reviews = [
            self._spam("review", name)
            for name, each in self.ever.items()
            if each.reviewer_id == account and ("review", name) in self.decisions
        ]
        return own if own is not None else any(of_reviews) if of_reviews else None

    def priors(self, detector):
        """By kind and id, as docs/evidence.md describes them."""
        centre, priors = detector.centring, {}
        matrix = detector.potentials["reviewer"]
        for each in self.reviews:
            priors["review", each.review_id] = each.prior
            priors["product", each.product_id] = centre or 0.5
        for account, count in Counter(each.reviewer_id for each in self.reviews).items():
            log_odds = math.log(centre / (1 - centre) / count) if centre else 0.0
            for name in self.gone:
                spam = self._spam("review", name)
                if spam is not None and self.ever[name].reviewer_id == account:
                    log_odds += math.log(matrix[int(spam), 1] / matrix[int(spam), 0])
            priors["reviewer", account] = 1 / (1 + math.exp(-min(max(log_odds, -25), 25)))
            if not centre and count > 3 and self._class_of(account):
                priors["reviewer", account] = 1.0
        priors |= self._link_priors()
        return priors | {
            target: float(each.spam) for target, each in self.decisions.items() if target in priors
        }

    def _link_priors(self):
        users, used = defaultdict(set), set()
        for name, each in self.ever.items():
            for link in each.links.items():
                if name not in self.gone:
                    used.add(link)
                if name not in self.gone or self._class_of(each.reviewer_id):
                    users[link].add(each.reviewer_id)

        def is_incriminated(link):
            if link in self.decisions:
                return self.decisions[link].spam
            classes = [self._class_of(account) for account in users[link]]
            spam, genuine = classes.count(True), classes.count(False)
            return spam > genuine and 1 < len(classes) <= 64 * math.sqrt(spam)

        exposed = {each for link in users if is_incriminated(link) for each in users[link]}
        exposed = {each for each in exposed if self._class_of(each) is not False}
        priors = {}
        for link in used:
            is_exposed = len(users[link] & exposed) >= max(3, len(users[link]) / 2)
            shared = 0.01 * min((len(users[link]) - 1) / 5, 1) ** 2
            priors[link] = 1.0 if is_incriminated(link) or is_exposed else shared
        return priors
