"""A live graph and its store in one process, and a seeded month of moderation on them.

The detector and the stream of reviews are invented. Everything between the events and the reports
is the product's own.
"""

import time
from collections import Counter, defaultdict

import numpy as np
import polars as pl

import graphexp
from graphexp import Label, NewReview, Removal
from graphexp.common.shares import share_of
from graphexp.engine.audit.grouping.dimensions import by_degree
from graphexp.engine.audit.labels.label_sources import Sources, classes_of
from graphexp.engine.audit.running.report import running_report
from graphexp.engine.audit.running.window import RunningAudit, WindowJournal, latest_facts
from graphexp.engine.audit.sampling import Found, draw_sample, miss_rate
from graphexp.engine.detector.threshold import cut_for_count
from graphexp.engine.graph.digests import id_digest, id_digests
from graphexp.engine.live import journal, score_records
from graphexp.engine.live.graph import LiveGraph
from graphexp.engine.live.ledger import Epoch, Ledger
from graphexp.engine.live.ledger.segments import Segment
from graphexp.engine.live.replay import replayed
from graphexp.engine.live.switching import changes_at_switch, flagged_ids
from graphexp.engine.snapshot.layout import REMOVED_REVIEWS_TABLE
from graphexp.inputs.building.folding import compact, snapshot_of_now
from graphexp.runtime.labelling.samples import Draw
from graphexp.tuning.current import Current
from graphexp.tuning.measuring import Judge
from graphexp.tuning.probes import undecided_priors
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2
from graphexp_service.core.samples.drawing import undrawn_arrivals
from tests.support.live import logged

DAY = 86_400
RATES = ("flagged", "false_negative", "false_positive", "precision")


def detector(name, threshold, reviewer_epsilon=0.45, product_epsilon=0.5):
    def potential(epsilon):
        return [[1 - epsilon, epsilon], [epsilon, 1 - epsilon]]

    return {
        "format": "graphexp-detector",
        "version": 1,
        "name": name,
        "potentials": {
            "reviewer": potential(reviewer_epsilon),
            "product": potential(product_epsilon),
        },
        "thresholds": [{"min_reviewer_degree": 1, "threshold": threshold}],
    }


class Platform:
    """Does what a service, a worker and a keeper would, and keeps the running audit's window."""

    def __init__(self, folder, reviews, **build):
        self.store = folder / "store"
        snapshot = graphexp.build_reviews(reviews, out=self.store, store=True, **build)
        self.ledger, self.graph = Ledger(self.store), LiveGraph(snapshot)
        self.ledger.begin(snapshot)
        self.time, self.draws = 0, []
        self._parts, self._positions, self._times = [], [], []

    def send(self, events):
        events = [
            each if isinstance(each, log_pb2.LoggedEvent) else logged([each])[0] for each in events
        ]
        if not events:
            return []
        self._archive(events)
        applied = self.graph.apply(events)
        self._publish(self.graph.journal_of(events, applied))
        return applied.changes

    def compact(self, meanwhile=()):
        """`meanwhile` are events that the old snapshot still serves."""
        snapshot = compact(self.store, self.graph.position)
        self.send(meanwhile)
        switch = log_pb2.LoggedEvent(switch=log_pb2.Switch(snapshot_id=snapshot.id))
        since = self.graph.position + 1
        self.ledger.record_epoch(Epoch(snapshot.id, snapshot.position, since, started=time.time()))
        self._archive([switch])
        flagged, self.graph = flagged_ids(self.graph), replayed(snapshot, self.ledger, since)
        self._publish(journal.of_switch(snapshot, changes_at_switch(flagged, self.graph)))

    def swap(self, new_detector, meanwhile=()):
        graphexp.build_reviews(base=self.store, out=self.store, detector=new_detector)
        self.compact(meanwhile)

    def draw(self, rng):
        """As the console does. Returns the `Drawn`, the digests of its queue, and its `Draw`."""
        window = self.window()
        reviews, after = undrawn_arrivals(RunningAudit(window), 0, self.draws)
        columns = (reviews[name].to_numpy() for name in ("first_flagged", "first_degree"))
        drawn = draw_sample(*columns, classes_of(reviews["spam"]), rng)
        end = window.position
        self.draws.append(Draw(id=str(end), after=after, through=end))
        size = sum(stratum.unlabelled for stratum in drawn.strata)
        draw = pb.Draw(after=after, through=end, known_through=end, reviews=size)
        return drawn, reviews["review"].gather(drawn.rows).to_list(), draw

    def window(self):
        positions, times = np.array(self._positions), np.array(self._times)
        records = journal.joined(self._parts)
        scores = score_records.unpack(records.scores)
        return WindowJournal(self.graph.position, records, positions, times, scores)

    def running_audit(self):
        return RunningAudit(self.window(), self.graph.snapshot)

    def running(self, detector="graph"):
        return running_report(self.running_audit(), detector)

    def audit(self, **options):
        return graphexp.run_audit(self.store, size=2, threads=1, **options)

    def _archive(self, events):
        end = self.ledger.end()
        assert self.ledger.append(Segment.of(end.position + 1, events, end.stamp + 1), end)

    def _publish(self, records):
        self._parts.append(records)
        self._positions.append(self.graph.position)
        self._times.append(self.time)


def drawn_label(review_id, spam, draw, drawn, place):
    """The event for an analyst's answer on the review at this place in a sample's queue."""
    label = pb.Label(review_id=review_id, spam=spam, weight=1, sampled=True, draw=draw)
    label.source = f"sample {draw.after} to {draw.through}"
    label.draw.stratum = code = drawn.codes[place]
    label.draw.stratum_reviews = drawn.strata[code].unlabelled
    return log_pb2.LoggedEvent(label=label)


def invented_reviews(rng, count, products=150):
    """Spam clusters by account and by product, and some products' spam is harder to see."""
    sizes = np.minimum(rng.zipf(1.9, count), 20)
    reviewers = rng.permutation(np.repeat(np.arange(count), sizes)[:count])
    popularity = rng.lognormal(0, 0.8, products)
    of_product = rng.choice(products, count, p=popularity / popularity.sum())
    leaning = rng.normal(size=count)[reviewers] + rng.normal(size=products)[of_product]
    spam = 0.5 * leaning + 0.7 * rng.normal(size=count) > 0.85
    visibility = 1.3 + 0.5 * rng.normal(size=products)[of_product]
    log_odds = spam * visibility + rng.normal(size=count) - 0.3
    return pl.DataFrame(
        {
            "review_id": [f"r{number}" for number in range(count)],
            "reviewer_id": [f"u{number}" for number in reviewers],
            "product_id": [f"p{number}" for number in of_product],
            "prior": 1 / (1 + np.exp(-log_odds)),
            "spam": spam,
        }
    )


class Month:
    """Each day has new reviews, then the moderators' work and users' reports, then a sample.

    Moderators label a flag within four days, the spam first. Users report an eighth of the missed
    spam. All spam that is found is confirmed and removed, also that which a sample finds.

    Attributes:
        intervals: What each view showed, as (view, rate, part, key, low, high).
        truths: By (view, rate, part, key), the true count and total of the reviews it covers.
        disagreements: Where a queued audit and the running audit differed on the same reviews.
    """

    def __init__(self, seed, folder, *, days=30, per_day=400, labels_per_day=80):
        self.rng = np.random.default_rng(seed)
        self.intervals, self.truths, self.disagreements = [], {}, []
        built = 2 * per_day
        reviews = invented_reviews(self.rng, built + days * per_day)
        self._reviews = reviews.with_columns(review=id_digests(reviews["review_id"]))
        self._spam = dict(reviews.select("review_id", "spam").iter_rows())
        self._ids = {id_digest(review_id): review_id for review_id in self._spam}
        self._product_degrees, self._removed = Counter(reviews["product_id"][:built]), set()
        self._due = defaultdict(list)
        first, second = detector("first", 0.72), detector("second", 0.66, reviewer_epsilon=0.4)
        self.platform = Platform(folder, reviews.head(built).drop("spam"), detector=first)
        for day, rows in enumerate(reviews[built:].iter_slices(per_day), 1):
            self.platform.time = day * DAY
            self._receive(day, rows)
            work = self._moderate(day)
            if day == days // 2 + 1:
                self.platform.swap(second, meanwhile=work)
            elif day == days // 3:
                self.platform.compact(meanwhile=work)
            else:
                self.platform.send(work)
            if day in (days // 2, days):  # Today's reviews have no sample yet.
                self._look(day, is_last=day == days)
            self._label_sample(day, labels_per_day)

    def _receive(self, day, rows):
        self._product_degrees.update(rows["product_id"])
        changes = self.platform.send([NewReview(**row) for row in rows.drop("spam").to_dicts()])
        flagged = {each.review_id for each in changes if each.cause_id == each.review_id}
        for review_id, spam in rows.select("review_id", "spam").iter_rows():
            if review_id in flagged:
                self._due[day + self.rng.integers(2 if spam else 4)].append(
                    (review_id, "moderators")
                )
            elif spam and self.rng.random() < 1 / 8:
                self._due[day + self.rng.integers(5)].append((review_id, "reports"))

    def _moderate(self, day):
        events = []
        for review_id, source in dict.fromkeys(self._due.pop(day, [])):
            if review_id in self._removed:
                continue
            events.append(Label(review_id=review_id, spam=self._spam[review_id], source=source))
            if self._spam[review_id]:
                self._removed.add(review_id)
                events.append(Removal(review_id=review_id))
        return events

    def _label_sample(self, day, count):
        drawn, digests, draw = self.platform.draw(self.rng)
        ids, found = [self._ids[digest] for digest in digests[:count]], Counter()
        for place, review_id in enumerate(ids):
            found[drawn.codes[place], self._spam[review_id]] += 1
            if self._spam[review_id]:
                self._due[day + 1].append((review_id, "moderators"))
        self.platform.send(
            [
                drawn_label(each, self._spam[each], draw, drawn, place)
                for place, each in enumerate(ids)
            ]
        )
        by_stratum = [
            Found(found[code, False] + found[code, True], found[code, True])
            for code in range(len(drawn.strata))
        ]
        if rate := miss_rate(drawn.strata, by_stratum):
            # A sample's interval is about its very reviews, so each has a truth of its own.
            facts = self._facts().filter(pl.col("position") > draw.after, "spam")
            truth = 1 - facts["first_flagged"].mean()
            self.intervals.append(("sample", "false_negative", "all", truth, rate.low, rate.high))

    def _facts(self):
        facts = latest_facts(self.platform.window().records)
        return facts.join(self._reviews, on="review", maintain_order="left")

    def _look(self, day, *, is_last):
        facts, running = self._facts(), self.platform.running()
        facts = facts.with_columns(
            is_covered=pl.col("position") <= self.platform.draws[-1].through,
            time=self.platform.window().times_of(facts["position"].to_numpy()),
            product_degree=pl.col("product_id").replace_strict(self._product_degrees),
        )
        on_arrival = facts.with_columns(flagged="first_flagged", degree="first_degree")
        if is_last:  # The samples from before the swap cannot judge the present verdicts.
            facts = facts.with_columns(pl.col("is_covered") & (pl.col("time") > day // 2 * DAY))
        self._note(
            "running, on arrival", day, on_arrival, running.first, running.by_reviewer_degree
        )
        for rate, trend in running.trends.items():
            for number, period in enumerate(trend.periods):
                rows = on_arrival.filter(
                    pl.col("time").is_between(period.start, period.end, "left")
                )
                key = (
                    "running, on arrival",
                    rate,
                    "a period",
                    (day, period.end - period.start, number),
                )
                self._note_share(key, rows, share_of(period.on_arrival.overall, rate))

        snapshot = snapshot_of_now(self.platform.store)
        queued = graphexp.run_audit(snapshot, ids=facts["review_id"].to_list(), size=2, threads=1)
        self._note("queued", day, facts, queued.overall, queued.by_reviewer_degree)
        self._note_groups("queued", day, facts, "product_degree", queued.by_product_degree)
        self._note("running, now", day, facts, running.current, [])
        self._compare(queued, running)
        if is_last:
            self._note_tuning(snapshot, on_arrival)

    def _compare(self, queued, running):
        groups, gap, _ = self.platform.running_audit().rates()["current"]
        pairs = zip(
            [running.current, *groups], [queued.overall, *queued.by_reviewer_degree], strict=True
        )
        for ours, theirs in pairs:
            for rate in RATES:
                one, other = share_of(ours, rate), share_of(theirs, rate)
                if (one.count, one.total) != (other.count, other.total) or abs(
                    one.rate - other.rate
                ) > 1e-9:
                    self.disagreements.append((ours.name, rate, one, other))
        if abs((gap or 0) - queued.miss_rate_gap) > 1e-9:
            self.disagreements.append(("gap", gap, queued.miss_rate_gap))

    def _note(self, view, day, facts, overall, by_reviewer_degree):
        for rate in RATES:
            self._note_share((view, rate, "all", day), facts, share_of(overall, rate))
        self._note_groups(view, day, facts, "degree", by_reviewer_degree)

    def _note_groups(self, view, day, facts, column, groups):
        kind = "reviewer_degree" if column == "degree" else column
        codes = by_degree(kind, facts[column].to_numpy()).codes
        for code, group in enumerate(groups):
            for rate in RATES:
                key = view, rate, f"by {column}: {group.name}", day
                self._note_share(key, facts.filter(codes == code), share_of(group, rate))

    def _note_share(self, key, facts, share):
        rate = key[1]
        rows = facts if rate == "flagged" else facts.filter("is_covered")
        spam, flagged = rows["spam"].to_numpy(), rows["flagged"].to_numpy()
        events = {
            "flagged": flagged,
            "false_negative": ~flagged[spam],
            "false_positive": flagged[~spam],
            "precision": spam[flagged],
        }[rate]
        self.truths[key] = events.sum(), len(events)
        if share.HasField("interval"):
            self.intervals.append((*key, share.interval.low, share.interval.high))

    def _note_tuning(self, snapshot, facts):
        """Sets the priors alone beside the current detector, as `tune` would a candidate."""
        current = Current(snapshot, top=None)
        corpus = current.corpus(seed=0, group_starts=(1, 2))
        present = id_digests(snapshot.table("reviews")["review_id"])
        digests = np.append(present, snapshot.table(REMOVED_REVIEWS_TABLE)["_review"].to_numpy())
        known = pl.DataFrame({"review": digests}).join(
            facts.filter("is_covered"), on="review", how="left", maintain_order="left"
        )
        held_out, priors = corpus.labels.held_out, undecided_priors(current.snapshot)[: len(corpus)]
        flags = priors >= cut_for_count(priors[held_out], current.flagged[held_out].sum())

        def differences():
            judge = Judge(corpus, held_out)
            after, before = (
                judge.measure(priors, flags),
                judge.measure(current.scores, current.flagged),
            )
            return judge.differences(after, before)

        shown, classes = differences(), classes_of(known["spam"])
        sources = Sources.of_tables(classes >= 0, current.flagged)._replace(periods=classes < 0)
        corpus.labels = corpus.labels._replace(
            classes=classes, sources=sources, weights=1.0 * (classes >= 0)
        )
        for name, truth in vars(differences()).items():
            if truth and (estimate := getattr(shown, name)):
                key = "tune", name, "all", 0
                self.truths[key] = truth.value, 1
                self.intervals.append((*key, estimate.low, estimate.high))


def coverage(months):
    """Returns by (view, rate, part) whether each interval covered the truth.

    An audit's interval is about reviews like these, so the truth is that of all the months.
    """
    sums, covered = defaultdict(lambda: np.zeros(2)), defaultdict(list)
    for _, truths in months:
        for key, counts in truths.items():
            sums[key] += counts
    for intervals, _ in months:
        for view, rate, part, key, low, high in intervals:
            truth = key if view == "sample" else np.divide(*sums[view, rate, part, key])
            covered[view, rate, part].append(low <= truth <= high)
    return covered
