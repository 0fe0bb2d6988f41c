"""Draws a sample to label: from the reviews that have arrived, or from all of a snapshot's.

A sample's labels stand for all the reviews that it was drawn from. So no review may be drawn from
twice, or stood for by the team's own weighted labels as well: it would count double.
"""

import secrets
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.auditing.blockwise import Derived, audit_space, selected
from graphexp.engine.auditing.facts import NO_CLASS
from graphexp.engine.auditing.running import WindowJournal, labels_of, latest_facts
from graphexp.engine.auditing.sampling import Drawn, draw_sample
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.stored import id_digest
from graphexp.engine.model import scratch
from graphexp.engine.model.arrays import Indices
from graphexp.engine.model.shape import GENUINE, SPAM
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import WEIGHTS_TABLE
from graphexp.errors import InputError, UnavailableError
from graphexp.runtime.live_log.samples import Draw, Item, Sample
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2

EventsBetween = Callable[[int, int], Iterable[log_pb2.LoggedEvent]]
"""Gives the events after one position, up to and including another."""

_BEFORE_ANY_EVENT = -1
_ALL_LABELLED = "Every one of them has a label."
_HAS_WEIGHTS = "Some of them have labels with weights, which already stand for the others."


def undrawn_arrivals(
    window: WindowJournal, start: int, earlier: Sequence[Draw]
) -> tuple[pl.DataFrame, int]:
    """The `latest_facts` of the arrivals that no sample stands for, and the position before."""
    reviews = latest_facts(window.records)
    positions = window.positions_of(reviews["record"].to_numpy())
    is_weighted = ~np.isin(reviews["weight"].to_numpy(), (0, 1))
    drawn_through = [draw.through for draw in earlier if draw.stands_for_reviews]
    ends = [start, *drawn_through, positions[is_weighted].max(initial=0)]
    after = int(max(ends))
    return reviews.filter(positions > after), after


def draw_from_arrivals(
    window: WindowJournal, start: int, earlier: Sequence[Draw], events_between: EventsBetween
) -> Sample:
    """`start` is the last position before the window."""
    reviews, after = undrawn_arrivals(window, start, earlier)
    flagged, degrees = reviews["first_flagged"].to_numpy(), reviews["first_degree"].to_numpy()
    drawn = draw_sample(flagged, degrees, labels_of(reviews), np.random.default_rng())
    if not len(drawn.rows):
        raise InputError(
            "No review without a label has arrived since the last sample. Ingest some first."
        )
    # The journal has only digests of the ids, so the reviews come from the events themselves.
    digests = reviews["review"].gather(drawn.rows).to_list()
    wanted, found = set(digests), {}
    for event in events_between(after, window.position):
        if event.HasField("review") and (digest := id_digest(event.review.review_id)) in wanted:
            found[digest] = pb.NewReview.FromString(event.review.SerializeToString())
    if len(found) < len(wanted):
        raise UnavailableError("The log changed while the sample was drawn. Draw it again.")
    chosen = [found[digest] for digest in digests]
    end = window.position
    return _sample(drawn, chosen, snapshot_id="", after=after, through=end, known_through=end)


def why_not_from_snapshot(snapshot: Snapshot, earlier: Sequence[Draw]) -> str:
    """Empty if a sample may be drawn from all of the snapshot's reviews."""
    if any(draw.stands_for_reviews and draw.after < snapshot.position for draw in earlier):
        return "An earlier sample already stands for some or all of them."
    if snapshot.table_columns(WEIGHTS_TABLE):
        return _HAS_WEIGHTS
    if snapshot.labels[: len(snapshot.nodes_of())].min() > NO_CLASS:
        return _ALL_LABELLED
    return ""


def draw_from_snapshot(
    admission: Admission,
    earlier: Sequence[Draw],
    later_events: Iterable[log_pb2.LoggedEvent],
    head_position: int,
) -> Sample:
    """The verdicts are the snapshot's. Of the events up to the head, labels and removals count."""
    snapshot = admission.snapshot
    if reason := why_not_from_snapshot(snapshot, earlier):
        raise _snapshot_refusal(reason)
    with audit_space(snapshot):
        reviews, labels = _reviews_and_labels(admission, later_events)
        flagged = Derived(snapshot.reach_threshold, reviews)
        degrees = scratch.by_blocks(snapshot.reviewer_degrees, reviews)
        drawn = draw_sample(flagged, degrees, labels, np.random.default_rng())
    if not len(drawn.rows):
        raise _snapshot_refusal(_ALL_LABELLED)
    chosen = [admission.stored_review(node) for node in reviews[drawn.rows].tolist()]
    return _sample(
        drawn,
        chosen,
        snapshot_id=snapshot.id,
        after=_BEFORE_ANY_EVENT,
        through=snapshot.position,
        known_through=head_position,
    )


def _reviews_and_labels(
    admission: Admission, later_events: Iterable[log_pb2.LoggedEvent]
) -> tuple[Indices, NDArray[np.int16]]:
    """The snapshot's reviews that have not been removed since, and their labels by now."""
    reviews = admission.snapshot.default_targets()
    labels = scratch.by_blocks(admission.snapshot.labels.take, reviews)
    is_present = scratch.full(len(reviews), True, np.bool_)
    for event in later_events:
        if event.HasField("removal") and (node := admission.find(event.removal.review_id)) >= 0:
            is_present[node] = False
        elif event.HasField("label") and (node := admission.find(event.label.review_id)) >= 0:
            if event.label.weight != 1:
                raise _snapshot_refusal(_HAS_WEIGHTS)
            labels[node] = SPAM if event.label.spam else GENUINE
    return selected(reviews, is_present), selected(labels, is_present)


def _snapshot_refusal(reason: str) -> InputError:
    return InputError(
        f"No sample can be drawn from the snapshot's reviews. {reason} Draw from the new ones."
    )


def _sample(
    drawn: Drawn,
    reviews: Sequence[pb.NewReview],
    *,
    snapshot_id: str,
    after: int,
    through: int,
    known_through: int,
) -> Sample:
    items = [
        Item(
            review_id=review.review_id,
            reviewer_id=review.reviewer_id,
            product_id=review.product_id,
            rating=review.rating if review.HasField("rating") else None,
            time=review.time if review.HasField("time") else None,
            stratum=code,
        )
        for review, code in zip(reviews, drawn.codes.tolist(), strict=True)
    ]
    return Sample(
        id=secrets.token_hex(6),
        drawn_at=time.time(),
        snapshot_id=snapshot_id,
        after=after,
        through=through,
        known_through=known_through,
        strata=drawn.strata,
        items=items,
    )
