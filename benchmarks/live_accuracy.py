"""How close the live graph comes to a full rebuild, on YelpZip and through the service."""

import random
from datetime import timedelta

import numpy as np
import polars as pl

from benchmarks import yelpzip
from benchmarks.harness import Bench, remark, row
from benchmarks.live import await_compaction
from benchmarks.yelpzip import NEVER_COMPACT, column_by_id, served_live
from graphexp import Client, NewReview, Removal, Snapshot
from graphexp.common.events import Event
from graphexp.engine.detector.threshold import log_cutoff
from graphexp.engine.graph.shape import GENUINE, SPAM
from graphexp.v1 import audit_pb2 as pb

_SHARE_REMOVED = _SHARE_REPEATED = 0.05
_LARGEST_ERROR = 1e-5
_LEAST_AGREEMENT = 0.98


def live_accuracy(bench: Bench) -> None:
    if bench.data is None:
        remark("live-accuracy: skipped, since it needs YelpZip; give --data.")
        return
    reviews = yelpzip.read_reviews(bench)
    full = yelpzip.build_store(bench, reviews)
    _with_fixed_priors(bench, _with_priors_of(full, reviews))
    _with_computed_priors(bench, reviews, full)


def _with_priors_of(snapshot: Snapshot, reviews: pl.DataFrame) -> pl.DataFrame:
    for kind in snapshot.kinds:
        name = "prior" if kind == "review" else f"{kind}_prior"
        priors = column_by_id(snapshot, kind, name, snapshot.priors[:, SPAM])
        reviews = reviews.join(priors, on=f"{kind}_id", maintain_order="left")
    return reviews


def _mixed(older_ids: list[str], reviews: list[NewReview]) -> list[Event]:
    """Half of the removals are of the snapshot's reviews, and half of streamed ones."""
    rng = random.Random(0)
    events: list[Event] = []
    for count, review in enumerate(reviews, start=1):
        events.append(review)
        if rng.random() < _SHARE_REMOVED:
            streamed = reviews[rng.randrange(count)].review_id
            events.append(Removal(review_id=rng.choice([rng.choice(older_ids), streamed])))
        if rng.random() < _SHARE_REPEATED:
            events.append(rng.choice(events))
    return events


def _with_fixed_priors(bench: Bench, reviews: pl.DataFrame) -> None:
    older, newer = yelpzip.split(reviews)
    first = yelpzip.build_store(bench, older)
    events = _mixed(older["review_id"].to_list(), yelpzip.events_of(newer))
    removed = [event.review_id for event in events if isinstance(event, Removal)]
    rebuilt = yelpzip.build_store(bench, reviews.filter(~pl.col("review_id").is_in(removed)))
    store = first.path.parents[1]
    with served_live(store, *NEVER_COMPACT) as (_, client):
        receipt = client.ingest(events)
        remark(
            f"{receipt.accepted:,} events accepted, {len(set(removed)):,} of them removals; "
            f"{receipt.repeated:,} repeated; {len(receipt.rejected)} rejected"
        )
        _check(bench, client, first, rebuilt, "before compaction")
    with served_live(store, "--compact-events", 1) as (_, client):
        await_compaction(client, receipt.position)
        _check(bench, client, first, rebuilt, "after compaction")


def _check(bench: Bench, client: Client, first: Snapshot, rebuilt: Snapshot, when: str) -> None:
    expected = rebuilt.log_beliefs[:, SPAM] - rebuilt.log_beliefs[:, GENUINE]
    errors, flagged = [], set()
    for kind in rebuilt.kinds:
        ids, values = column_by_id(rebuilt, kind, "log_odds", expected)
        answers = client.explain_stream(ids, kind=kind, size=1, beam=1)
        for answer, value in zip(answers, values, strict=True):
            errors.append(abs(answer.log_belief[SPAM] - answer.log_belief[GENUINE] - value))
            if answer.verdict.flagged:
                flagged.add(answer.target_id)
    work = f"The largest error in the log-odds of {len(errors):,} nodes, {when}"
    _report(bench, work, f"{max(errors):.2g}", "at most 1e-5", max(errors) <= _LARGEST_ERROR)
    _check_watch(bench, client, first, flagged, when)


def _check_watch(bench: Bench, client: Client, first: Snapshot, last: set[str], when: str) -> None:
    verdicts = set(_flagged_ids(first, first.threshold))
    changes = _all_changes(client)
    repeats = 0
    for change in changes:
        repeats += (change.review_id in verdicts) == change.flagged
        verdicts ^= {change.review_id}
    wrong = len(verdicts ^ last) + repeats
    work = f"Wrong verdicts once {len(changes):,} watched changes are applied, {when}"
    _report(bench, work, str(wrong), "0", wrong == 0)


def _all_changes(client: Client) -> list[pb.VerdictUpdate]:
    """`watch` has no end, so one more review marks it: one that is certain to be flagged."""
    position = client.live_status(wait=True).position
    name = f"end-{position}"
    marker = NewReview(review_id=name, reviewer_id=name, product_id=name, prior=0.999)
    client.ingest([marker, Removal(review_id=name)])
    changes = []
    for change in client.watch(after=0):
        if change.position > position:
            break
        changes.append(change)
    return changes


def _flagged_ids(snapshot: Snapshot, threshold: float) -> pl.Series:
    log_beliefs = snapshot.log_beliefs[: len(snapshot.nodes_of()), SPAM]
    return snapshot.ids_of(np.flatnonzero(log_beliefs >= log_cutoff(threshold)))


def _with_computed_priors(bench: Bench, reviews: pl.DataFrame, rebuilt: Snapshot) -> None:
    is_recent = pl.col("time") > pl.col("time").max() - timedelta(days=30)
    first = yelpzip.build_store(bench, reviews.filter(~is_recent))
    recent = reviews.filter(is_recent)
    with served_live(first.path.parents[1], *NEVER_COMPACT) as (_, client):
        position = client.ingest(yelpzip.events_of(recent)).position
        answers = client.explain_stream(recent["review_id"], size=1, beam=1)
        live = np.array([answer.verdict.flagged for answer in answers])
    expected = (
        recent["review_id"].is_in(_flagged_ids(rebuilt, first.threshold).implode()).to_numpy()
    )
    agreement = (live == expected).mean()
    remark(
        f"Flagged live: {live.sum()}; rebuilt: {expected.sum()}; both: {(live & expected).sum()}"
    )
    work = f"Computed priors: the last 30 days' {len(recent):,} reviews with a rebuild's verdict"
    _report(bench, work, f"{agreement:.2%}", "at least 98%", agreement >= _LEAST_AGREEMENT)
    with served_live(first.path.parents[1], "--compact-events", 1) as (_, client):
        await_compaction(client, position)
        changed = sum(change.cause == "compaction" for change in _all_changes(client))
    row(f"Verdicts that the next compaction changes, of {len(reviews):,}", f"{changed:,}")


def _report(bench: Bench, work: str, value: str, target: str, is_met: bool) -> None:
    if not is_met:
        bench.missed.append(work)
    row(work, value, "", "", "", target if is_met else f"{target}: MISSED")
