"""What a snapshot keeps for audits of how its reviews came, were labelled and left.

Verdicts on arrival and at removal are in no event. They come from replaying the events on the
snapshots that served them, so they are the very ones that the running audit has.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from graphexp.engine.graph import scratch
from graphexp.engine.graph.digests import id_digest, id_digests
from graphexp.engine.graph.shape import REVIEW
from graphexp.engine.live import label_tables
from graphexp.engine.live.graph import Applied, LiveGraph
from graphexp.engine.live.label_records import label_in
from graphexp.engine.live.ledger import Events, Ledger
from graphexp.engine.live.replay import replayed
from graphexp.engine.live.stored_tables import REMOVED_TABLE
from graphexp.engine.snapshot import Snapshot, open_snapshot, store
from graphexp.engine.snapshot.layout import (
    ARRIVALS_TABLE,
    DECISIONS_TABLE,
    FIRST_FLAGS_TABLE,
    LABEL_HISTORY_TABLE,
    LINK_USES_TABLE,
    REMOVED_REVIEWS_TABLE,
    SCORES_TABLE,
    WEIGHTS_TABLE,
    removed_link_column,
)
from graphexp.inputs.building.history.decision_tables import add_decision_events, place_decisions
from graphexp.inputs.building.history.event_tables import Replay, apply_to_tables, event_rows
from graphexp.inputs.building.history.link_uses import count_link_uses
from graphexp.inputs.building.history.score_history import add_score_events
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.tables import spilling
from graphexp.v1 import audit_pb2 as pb

HISTORY_TABLES = (
    ARRIVALS_TABLE,
    LABEL_HISTORY_TABLE,
    REMOVED_REVIEWS_TABLE,
    FIRST_FLAGS_TABLE,
    DECISIONS_TABLE,
    LINK_USES_TABLE,
    SCORES_TABLE,
)

_ARRIVAL = pl.Schema(
    {
        "review": pl.UInt64,
        "position": pl.Int64,
        "first_flagged": pl.Boolean,
        "log_belief": pl.Float64,
        "reviewer_degree": pl.UInt32,
        "detector": pl.UInt32,
    }
)
NO_ARRIVALS = _ARRIVAL.to_frame()


class _Departure(NamedTuple):
    """A review as it was just before its removal. The table has each field after an underscore."""

    review: int
    reviewer: int
    product: int
    last_flagged: bool
    log_belief: float
    log_cutoff: float
    spam_prior: float
    reviewer_degree: int
    detector: int


_TYPES = [pl.UInt64] * 3 + [pl.Boolean] + [pl.Float64] * 3 + [pl.UInt32] * 2
_DEPARTURE = pl.Schema(zip((f"_{name}" for name in _Departure._fields), _TYPES, strict=True))


def continued(tables: Tables, snapshot: Snapshot, ledger: Ledger, position: int) -> Replay:
    """Apply the events up to a position to a snapshot's tables, and continue their history."""
    tables = dict(tables)
    after = snapshot.position
    if ARRIVALS_TABLE not in tables:  # It kept none, so the store's older snapshots must tell.
        replaced_at = store.read_index(ledger.root).current_entry.replaced_at
        after = min(after, max(replaced_at, ledger.missing_up_to()))
        tables[ARRIVALS_TABLE] = NO_ARRIVALS
    for serving, start, end in _spans(snapshot, ledger, after, position):
        span = Span(replayed(serving, ledger, start), tables[ARRIVALS_TABLE])
        for events in ledger.events_between(start, end):
            span.add(events)
        span.put_into(tables, ledger)
    keep_first_flags(tables, snapshot)
    replay = apply_to_tables(tables, ledger.events_between(snapshot.position, position))
    tables = replay.tables
    add_decision_events(
        tables, ledger.events_between(snapshot.position, position), snapshot.position
    )
    add_score_events(tables, ledger.events_between(snapshot.position, position), snapshot.position)
    if replay.removed.height:  # The next network counts the present reviews.
        count_link_uses(tables, replay.removed, snapshot.shape.further_links)
    place_decisions(tables)
    _forget_reinstated(tables)
    _keep_link_digests(tables, snapshot)
    _forget_text_of_removed(tables)
    return replay


def _spans(
    snapshot: Snapshot, ledger: Ledger, after: int, last: int
) -> Iterator[tuple[Snapshot, int, int]]:
    """Yield who served the events after each start, up to each end. `snapshot` fills any gap."""
    epochs = ledger.epochs()
    ends = [epoch.since for epoch in epochs[1:]]
    for epoch, next_since in zip(epochs, [*ends, last], strict=True):
        start, end = max(after, epoch.since), min(next_since, last)
        folder = store.folder_of(ledger.root, epoch.snapshot_id)
        if start >= end or not store.holds_snapshot(folder):
            continue
        if max(after, snapshot.position) < start:
            yield snapshot, max(after, snapshot.position), start
        yield snapshot if epoch.snapshot_id == snapshot.id else open_snapshot(folder), start, end
        after = end
    if max(after, snapshot.position) < last:
        yield snapshot, max(after, snapshot.position), last


class Span:
    """Takes note of what some events do to the graph that served them."""

    def __init__(self, graph: LiveGraph, earlier_arrivals: pl.DataFrame) -> None:
        self._graph, self._earlier_arrivals = graph, earlier_arrivals
        self.arrivals: dict[str, tuple[int, int, bool, float, int, int]] = {}
        self.departures: dict[str, _Departure] = {}
        self._touched: dict[str, str | None] = {}
        """The reviews that an event is about, with the reviewer's id of each that arrived."""

    def add(self, events: Events) -> Applied:
        graph, after = self._graph, self._graph.position
        applied = graph.apply(events)
        for event in events:
            if label := label_in(event, after):
                self._touched.setdefault(label[0])
        for index, outcome in zip(applied.indices, applied.outcomes.tolist(), strict=True):
            event, (reviewer, product, degree, *_, log_belief, flagged) = events[index], outcome
            if event.HasField("review"):
                review_id = event.review.review_id
                self._touched[review_id] = event.review.reviewer_id
                self.arrivals[review_id] = (
                    id_digest(review_id),
                    after + 1 + index,
                    flagged,
                    log_belief,
                    degree,
                    graph.detector_digest,
                )
            elif event.HasField("removal"):
                review_id = event.removal.review_id
                self._touched.setdefault(review_id)
                reviewer_degree = degree + 1
                _, (row,) = graph.rows_of([graph.registry.node_of(review_id, REVIEW)])
                thresholds = graph.snapshot.detector.thresholds
                log_cutoff = thresholds.log_cutoffs(np.array([reviewer_degree])).item()
                if graph.follows_decision(after + 1 + index):
                    fair = self._fair_verdict(review_id, log_cutoff)
                    if fair is None:  # It was put back, and keeps its earlier row.
                        continue
                    flagged, log_belief = fair
                self.departures[review_id] = _Departure(
                    review=id_digest(review_id),
                    reviewer=id_digest(graph.registry.id_of(reviewer)),
                    product=id_digest(graph.registry.id_of(product)),
                    last_flagged=flagged,
                    log_belief=log_belief,
                    log_cutoff=log_cutoff,
                    spam_prior=graph.memory.overlay.records["own_prior"][
                        row - graph.memory.first_row
                    ],
                    reviewer_degree=reviewer_degree,
                    detector=graph.detector_digest,
                )
        return applied

    def _fair_verdict(self, review_id: str, log_cutoff: float) -> tuple[bool, float] | None:
        """Moderators decide and then remove, so the last verdict is theirs, not the detector's."""
        if review_id in self.arrivals:
            return self.arrivals[review_id][2:4]
        node = self._graph.admission.find(review_id)
        if node < 0:  # A snapshot serves on while it is compacted, so it may have come before.
            earlier = self._earlier_arrivals.filter(review=id_digest(review_id))
            if "log_belief" not in earlier or not earlier["log_belief"].count():
                return None
            return earlier["first_flagged"].item(), earlier["log_belief"].item()
        log_belief = self._graph.snapshot.fair_log_beliefs.item(node)
        return log_belief >= log_cutoff, log_belief

    def put_into(self, tables: Tables, ledger: Ledger) -> None:
        add_arrivals(tables, pl.DataFrame(list(self.arrivals.values()), _ARRIVAL, orient="row"))
        records = [each for ids in self._touched.items() for each in self._graph.labels_of(*ids)]
        add_label_records(tables, label_tables.as_frame(records))
        if not self.departures:
            return
        ids = pl.Series("review_id", list(self.departures))
        departures = pl.DataFrame(list(self.departures.values()), _DEPARTURE, orient="row")
        rows = departures.with_columns(ids).join(self._rows_of(ids, ledger), on="review_id")
        parts = [tables.get(REMOVED_REVIEWS_TABLE, rows.select(departures.columns).clear())]
        parts.append(rows.drop("review_id", "_label", strict=False))
        both = pl.concat(parts, how="diagonal_relaxed")
        tables[REMOVED_REVIEWS_TABLE] = both.unique("_review", keep="last").sort("_review")

    def _rows_of(self, ids: pl.Series, ledger: Ledger) -> pl.DataFrame:
        """Return these reviews' rows, from the snapshot or from their events."""
        snapshot, wanted = self._graph.snapshot, set(ids)
        with snapshot.files.reader("reviews.parquet") as file:
            stored = (
                pl.scan_parquet(file).filter(pl.col("review_id").is_in(ids.implode())).collect()
            )
        wanted -= set(stored["review_id"])
        later: dict[str, pb.NewReview] = {}
        for events in (
            ledger.events_between(snapshot.position, self._graph.position) if wanted else ()
        ):
            for event in events:
                review = event.review if event.HasField("review") else event.reinstatement.review
                if review.review_id in wanted:
                    later.setdefault(review.review_id, review)
        added = event_rows(list(later.values()), stored.schema)
        return pl.concat([stored, added], how="diagonal_relaxed")


def add_arrivals(tables: Tables, added: pl.DataFrame) -> None:
    """A review that a build brought has no verdict on arrival, and `added` may lack that."""
    both = pl.concat(
        [NO_ARRIVALS, tables.get(ARRIVALS_TABLE, NO_ARRIVALS), added], how="diagonal_relaxed"
    )
    tables[ARRIVALS_TABLE] = both.cast(_ARRIVAL).unique("review", keep="last").sort("review")


def add_label_records(tables: Tables, added: pl.DataFrame) -> None:
    if added.height:
        both = pl.concat([tables.get(LABEL_HISTORY_TABLE, added.clear()), added])
        once = both.unique(maintain_order=True)
        tables[LABEL_HISTORY_TABLE] = once.sort("review", "position", maintain_order=True)


def keep_first_flags(tables: Tables, snapshot: Snapshot) -> None:
    """Once a team has sampled the built reviews, keep the verdicts by which it drew them."""
    if FIRST_FLAGS_TABLE in tables or not (WEIGHTS_TABLE in tables or _events_sample_built(tables)):
        return
    reviews, digests = snapshot.default_targets(), [np.zeros(0, np.uint64)]
    for rows in scratch.blocks(len(reviews)):
        digests.append(
            id_digests(snapshot.ids_of(reviews[rows][snapshot.own_verdicts(reviews[rows])]))
        )
    tables[FIRST_FLAGS_TABLE] = pl.DataFrame({"review": np.sort(np.concatenate(digests))})


def _events_sample_built(tables: Tables) -> bool:
    if LABEL_HISTORY_TABLE not in tables:
        return False
    sampled = tables[LABEL_HISTORY_TABLE].filter("sampled", reviews=0)
    return not sampled.join(tables[ARRIVALS_TABLE], on="review", how="anti").is_empty()


def _forget_reinstated(tables: Tables) -> None:
    if REMOVED_REVIEWS_TABLE in tables and REMOVED_TABLE in tables:
        is_removed = pl.col("_review").is_in(tables[REMOVED_TABLE]["review"].implode())
        tables[REMOVED_REVIEWS_TABLE] = tables[REMOVED_REVIEWS_TABLE].filter(is_removed)
    for name in tables.keys() & {REMOVED_REVIEWS_TABLE, REMOVED_TABLE}:
        if tables[name].is_empty():
            del tables[name]


def _keep_link_digests(tables: Tables, snapshot: Snapshot) -> None:
    """An audit groups removed reviews by their links too, whose ids may be forgotten."""
    for kind in snapshot.link_columns if REMOVED_REVIEWS_TABLE in tables else ():
        removed, name = tables[REMOVED_REVIEWS_TABLE], removed_link_column(kind)
        ids = removed.get_column(
            f"{kind}_id", default=pl.Series(dtype=pl.String).clear(len(removed))
        )
        digests = pl.when(ids.is_not_null()).then(pl.Series(id_digests(ids.fill_null(""))))
        known = pl.col(name) if name in removed else None
        tables[REMOVED_REVIEWS_TABLE] = removed.with_columns(
            pl.coalesce(digests, known).alias(name)
        )


def _forget_text_of_removed(tables: Tables) -> None:
    """A removed review keeps an id or any other text only while a present review has it too."""
    if REMOVED_REVIEWS_TABLE not in tables:
        return
    removed, present = tables[REMOVED_REVIEWS_TABLE], tables["reviews"]
    for name in removed.select(pl.selectors.string()).columns:
        shared = pl.Series(dtype=pl.String)
        if present.schema.get(name) == pl.String:
            values = removed[name].implode()
            shared = pl.concat(
                part.filter(part.is_in(values)).unique()
                for part in spilling.slices_of(present[name])
            )
        removed = removed.with_columns(pl.when(pl.col(name).is_in(shared.implode())).then(name))
    tables[REMOVED_REVIEWS_TABLE] = removed
