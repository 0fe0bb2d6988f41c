"""Draws a sample to label: from the reviews that have arrived, or from all of a snapshot's.

Reviews that have a label by then are not drawn. Samples may overlap, since an audit takes each
review's rate from only one of them.
"""

import secrets
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.common.formatting import counted
from graphexp.engine.audit.blockwise import Derived, audit_space, count_of, stored
from graphexp.engine.audit.labels.label_sources import classes_of
from graphexp.engine.audit.running.window import (
    CURRENT,
    FIRST,
    RunningAudit,
    standing_labels,
)
from graphexp.engine.audit.sampling import Drawn, draw_disagreements, draw_sample
from graphexp.engine.audit.statistics.estimator import MOST_UNSEEN_SHARE
from graphexp.engine.detector.threshold import DEFAULT_TOP
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Flags, Indices
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.live import label_records, label_tables
from graphexp.engine.live.admission import Admission
from graphexp.engine.live.label_records import LabelRecord
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import LABEL_HISTORY_TABLE, REMOVED_REVIEWS_TABLE
from graphexp.errors import InputError, UnavailableError, quoted
from graphexp.runtime.labelling.samples import Basis, Draw, Item, Sample
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2
from graphexp_service.core.live.past_events import reviews_among
from graphexp_service.core.samples import built_verdicts

EventsBetween = Callable[[int, int], Iterable[log_pb2.LoggedEvent]]
"""Gives the events after one position, up to and including another."""

_BEFORE_ANY_EVENT = -1
_BY_THE_GRAPH = Basis()
_ALL_LABELLED = "Every one of them has a label."


def undrawn_arrivals(
    audit: RunningAudit, start: int, earlier: Sequence[Draw]
) -> tuple[pl.DataFrame, int]:
    """The `latest_facts` of the arrivals since the last sample of those, and the position before.

    Each also has its `row` among the window's, and `spam`, which is null unless it is `labelled`.
    """
    of_arrivals = (draw for draw in earlier if not draw.is_from_snapshot)
    after = max([start, *(draw.through for draw in of_arrivals if draw.stands_for_reviews)])
    labels = standing_labels(audit.window.records).filter("counts").select("review", "spam")
    reviews = audit.reviews.with_row_index("row").filter(pl.col("position") > after)
    reviews = reviews.join(labels, on="review", how="left", maintain_order="left")
    return reviews.with_columns(labelled=pl.col("spam").is_not_null()), after


def draw_from_arrivals(
    audit: RunningAudit,
    basis: Basis,
    start: int,
    earlier: Sequence[Draw],
    events_between: EventsBetween,
) -> Sample:
    """`start` is the last position before the window. Disagreements come from all of that."""
    window, verdict = audit.window, CURRENT if basis.by_present_verdicts else FIRST
    reviews, after = undrawn_arrivals(audit, start, () if basis.against else earlier)
    if reviews["labelled"].all():
        raise InputError(
            "No review without a label has arrived since the last sample. Ingest some first."
        )
    rows = reviews["row"].to_numpy()

    def flags_of(detector: str) -> tuple[Flags, Flags]:
        flagged, is_scored = audit.flags(detector, verdict)
        return flagged[rows], is_scored[rows]

    drawn = _draw(basis, flags_of, audit.degrees(verdict)[rows], classes_of(reviews["spam"]))
    digests = reviews["review"].gather(drawn.rows).to_list()
    found = {  # A copy does not keep the whole batch of its event in memory.
        digest: pb.NewReview.FromString(review.SerializeToString())
        for digest, review in reviews_among(events_between(after, window.position), digests)
    }
    if len(found) < len(digests):
        raise UnavailableError("The log changed while the sample was drawn. Draw it again.")
    chosen = [found[digest] for digest in digests]
    end = window.position
    sample = _sample(
        drawn, chosen, basis, snapshot_id="", after=after, through=end, known_through=end
    )
    times = window.times_of(reviews["position"].to_numpy())
    return replace(
        sample, first_ingested_at=float(times.min()), last_ingested_at=float(times.max())
    )


def why_not_from_snapshot(snapshot: Snapshot) -> str:
    """Empty if a sample may be drawn from all of the snapshot's reviews."""
    review_count = len(snapshot.nodes_of())
    if snapshot.labels[:review_count].min() > NO_CLASS:
        return _ALL_LABELLED
    removed, labels = (
        snapshot.table(REMOVED_REVIEWS_TABLE, ["_review"]),
        snapshot.table(LABEL_HISTORY_TABLE),
    )
    if removed is not None and labels is not None:
        removed = removed.join(labels, left_on="_review", right_on="review", how="anti")
    # They may all be spam that was caught, so they are set against the flags.
    if removed is not None and len(removed) > MOST_UNSEEN_SHARE * DEFAULT_TOP * review_count:
        return (
            f"It lacks {counted(len(removed), 'removed review')} without a label, which a sample "
            "could not stand for. Send their labels first."
        )
    return ""


def draw_from_snapshot(
    admission: Admission,
    later_events: Iterable[log_pb2.LoggedEvent],
    head_position: int,
    basis: Basis = _BY_THE_GRAPH,
    scores: Mapping[str, bytes] = {},
) -> Sample:
    """The graph's verdicts are the snapshot's. The labels are those up to the head.

    `scores` are those of the window, which may be later than the snapshot.
    """
    snapshot = admission.snapshot
    if reason := why_not_from_snapshot(snapshot):
        raise _snapshot_refusal(reason)
    with audit_space(snapshot):
        reviews, labels = snapshot.default_targets(), _labels_by_now(admission, later_events)
        if labels.min() > NO_CLASS:
            raise _snapshot_refusal(_ALL_LABELLED)
        degrees = scratch.by_blocks(snapshot.reviewer_degrees, reviews)
        if basis.against:  # Without the spam that was taken down, its finder would look worse.
            labels = scratch.concatenate([labels, _labels_of_removed(snapshot)])

        def flags_of(detector: str) -> tuple[Flags, Flags]:
            flagged, is_scored = built_verdicts.flags_of(snapshot, scores, detector)
            # A removed review cannot be drawn, so it counts only with a label.
            for verdicts in (flagged, is_scored):
                verdicts[len(reviews) : len(labels)] &= labels[len(reviews) :] != NO_CLASS
            return flagged[: len(labels)], is_scored[: len(labels)]

        drawn = _draw(basis, flags_of, degrees, labels)
    chosen = [admission.stored_review(node) for node in reviews[drawn.rows].tolist()]
    return _sample(
        drawn,
        chosen,
        basis,
        snapshot_id=snapshot.id,
        after=_BEFORE_ANY_EVENT,
        through=snapshot.position,
        known_through=head_position,
    )


def _draw(
    basis: Basis,
    flags_of: Callable[[str], tuple[Flags, Flags]],
    degrees: Indices,
    labels: NDArray[np.int16],
) -> Drawn:
    """`flags_of` says whether a detector flags each review, and whether it has scored it."""

    def checked_flags_of(detector: str) -> tuple[Flags, Flags]:
        flagged, is_scored = flags_of(detector)
        if count_of(flagged) == count_of(is_scored) < len(is_scored):
            raise InputError(
                f"The detector {quoted(detector)} has passed none of these reviews, so no sample "
                "can show what it misses. Choose other reviews, or send its verdicts for these."
            )
        return flagged, is_scored

    rng, (flagged, is_scored) = np.random.default_rng(), checked_flags_of(basis.detector)
    if not basis.against:
        return draw_sample(flagged, degrees, labels, rng, None if is_scored.all() else is_scored)
    disagree = Derived(
        lambda one, has_one, other, has_other: has_one & has_other & (one != other),
        flagged,
        is_scored,
        *checked_flags_of(basis.against),
    )
    drawn = draw_disagreements(flagged, disagree, labels, rng)
    if not len(drawn.rows):
        raise InputError(
            f"Of these reviews, none without a label has different verdicts from "
            f"{quoted(basis.detector)} and {quoted(basis.against)}. Choose other reviews, or "
            "compare the two in an audit."
        )
    return drawn


def _labels_of_removed(snapshot: Snapshot) -> NDArray[np.int16]:
    removed, records = (
        snapshot.table(REMOVED_REVIEWS_TABLE, ["_review"]),
        snapshot.table(LABEL_HISTORY_TABLE),
    )
    if removed is None or records is None:
        return np.zeros(0, np.int16)
    counting = label_tables.standing_labels(records).filter("counts").rename({"review": "_review"})
    return classes_of(removed.join(counting, "_review", how="left", maintain_order="left")["spam"])


def _labels_by_now(
    admission: Admission, later_events: Iterable[log_pb2.LoggedEvent]
) -> NDArray[np.int16]:
    """Those of the snapshot's reviews. One that has been removed since is drawn like any other."""
    snapshot = admission.snapshot
    labels = stored(snapshot.labels[: len(snapshot.nodes_of())])
    nodes: dict[int, int] = {}
    records: list[LabelRecord] = []
    for position, event in enumerate(later_events, snapshot.position + 1):
        if (label := label_records.label_in(event, position)) is None:
            continue
        review_id, record = label
        if (node := admission.find(review_id)) >= 0:
            if record.review not in nodes:
                nodes[record.review], labels[node] = node, NO_CLASS
                records += admission.tables.labels_of(review_id, node)
            records.append(record)
    counting = label_tables.standing_labels(label_tables.as_frame(records)).filter("counts")
    labels[[nodes[review] for review in counting["review"]]] = classes_of(counting["spam"])
    return labels


def _snapshot_refusal(reason: str) -> InputError:
    return InputError(
        f"No sample can be drawn from the snapshot's reviews. {reason} Draw from the new ones."
    )


def _sample(
    drawn: Drawn,
    reviews: Sequence[pb.NewReview],
    basis: Basis,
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
        **basis.basis,
    )
