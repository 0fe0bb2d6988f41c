"""What a snapshot's tables hold that events need: ratings, times, labels and removed reviews."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from graphexp.engine.decisions.table import DecisionRow
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.digests import DigestIndex, id_digest
from graphexp.engine.graph.shape import SPAM
from graphexp.engine.inference.network import NO_CLASS
from graphexp.engine.live import label_records
from graphexp.engine.live.label_records import LabelRecord
from graphexp.engine.live.scores import StoredScores
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import (
    ARRIVALS_TABLE,
    DECISION_LABELS_TABLE,
    DECISIONS_TABLE,
    LABEL_HISTORY_TABLE,
    REMOVED_REVIEWS_TABLE,
    REVIEWER_WEIGHTS_TABLE,
    WEIGHTS_TABLE,
)
from graphexp.errors import InputError

if TYPE_CHECKING:
    import polars as pl

REMOVED_TABLE = "removed"
"""A snapshot's table of removed reviews: the digests `review` and `links`, sorted by the first."""
UNLOGGED_TABLES = {
    "review": "unloggedreviews",
    "label": "unloggedlabels",
    "score": "unloggedscores",
}
"""By kind of event, the `review_id` of each that only a build has brought to a live graph.

A rollback takes that build's tables away. So an event that repeats one of these is logged.
"""


def links_digest(reviewer_id: str, product_id: str) -> int:
    """The `id_digest` of a review's reviewer and product together."""
    return id_digest(f"{reviewer_id}\0{product_id}")


def lacks_last_verdicts(snapshot: Snapshot) -> bool:
    """Whether reviews have been removed, of which only a copy of the graph can recover anything."""
    return bool(snapshot.table_columns(REMOVED_TABLE)) and not snapshot.table_columns(
        ARRIVALS_TABLE
    )


def check_can_be_live(snapshot: Snapshot) -> None:
    """Raise InputError unless events can be applied to the snapshot."""
    problem = obstacle_to_events(
        is_review_network=snapshot.is_review_network,
        has_own_messages=snapshot.manifest["bp"]["sweeps"] == 0,
        potentials=snapshot.detector.potentials.values(),
    )
    if problem:
        raise InputError(f"Snapshot {snapshot.id} cannot be live: it {problem}.")


def obstacle_to_events(
    *,
    is_review_network: bool,
    has_own_messages: bool,
    potentials: Iterable[Floats],
) -> str:
    """Say what keeps such a network from taking events, and the remedy. Empty if nothing does."""
    if not is_review_network:
        return "is not a review network, so it cannot take reviews. Use it without --live"
    if has_own_messages:
        return "holds a detector's own messages, which BP would replace. Build without --messages"
    if any((potential == 0).any() for potential in potentials):
        return (
            "has a potential with a zero in it, so one event could contradict all the others. "
            "Build it with epsilons above 0"
        )
    return ""


class StoredTables:
    """Looks things up in a review network's tables. Each is read when it is first needed."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        columns = snapshot.table_columns("reviews")
        self.scores = StoredScores(snapshot)
        self.has_ratings = "rating" in columns
        self.has_times = "time" in columns
        self.given_rating_scale: list[float] | None = snapshot.build_settings.get("rating_scale")

    @property
    def rating_scale(self) -> tuple[float, float] | None:
        return self._snapshot.rating_scale

    def removed_links(self, review_id: str) -> int | None:
        """Return the `links_digest` of a review that was removed; None if it was not."""
        reviews, links = self._removed
        place = _place_among(reviews, review_id)
        return None if place is None else int(links[place])

    def count_removed_by(self, reviewer_id: str) -> int:
        return self._removed_by[id_digest(reviewer_id)] if self._removed_by else 0

    def account_of_removed(self, review: int) -> int | None:
        """Return the digest of a removed review's account, given that of the review."""
        reviews, accounts = self._accounts_of_removed
        return next(iter(accounts[reviews.places_of(review)].tolist()), None)

    def decisions_on(self, kind: str, target_id: str) -> list[DecisionRow]:
        """Return every decision that a node has had, the oldest first."""
        if self._decisions is None:
            return []
        table, targets = self._decisions
        places = targets.places_of(id_digest(target_id)).tolist()
        rows = (DecisionRow(*table.row(place)) for place in places)
        return [row for row in rows if row.kind == kind]

    def is_unlogged(self, kind: str, review_id: str) -> bool:
        """Whether only a build has brought this of a review; see `UNLOGGED_TABLES`."""
        return _place_among(self._unlogged[kind], review_id) is not None

    def labels_of(self, review_id: str, node: int) -> list[LabelRecord]:
        """Return every label that a review has had. `node` is -1 if the snapshot lacks it."""
        digest, (reviews, records) = id_digest(review_id), self._label_history
        if len(reviews):
            start, end = (
                reviews.searchsorted(np.uint64(digest), side) for side in ("left", "right")
            )
            if start < end:
                return [LabelRecord(*record) for record in records[start:end].tolist()]
        spam = self._waiting_review_labels.get(review_id) if node < 0 else self._label_at(node)
        if _place_among(self._labelled_by_decisions, review_id) is not None:
            return [LabelRecord(digest, 0, bool(spam), source=label_records.DECISIONS_SOURCE)]
        return _from_tables(digest, spam, self._weights.get(review_id))

    def inherited_labels(self, review_id: str, reviewer_id: str) -> list[LabelRecord]:
        """Return the reviewer's label, if any, as that of a review which has none of its own."""
        if not self._snapshot.table_columns("reviewerlabels"):
            return []
        node = self._snapshot.index.find(reviewer_id, self._snapshot.nodes_of("reviewer"))
        spam = self._waiting_reviewer_labels.get(reviewer_id) if node < 0 else self._label_at(node)
        return _from_tables(id_digest(review_id), spam, self._reviewer_weights.get(reviewer_id))

    def _label_at(self, node: int) -> bool | None:
        label = self._snapshot.labels.item(node)
        return None if label == NO_CLASS else label == SPAM

    def load(self) -> None:
        """Read the tables now, so that no later look-up has to."""
        _ = self.rating_scale, self._removed, self._weights, self._reviewer_weights
        _ = self._waiting_review_labels, self._waiting_reviewer_labels, self._unlogged
        _ = self._label_history, self._decisions, self._labelled_by_decisions
        self.scores.load()

    def waiting_values(self, table_name: str, kind: str) -> dict[str, float]:
        """Return a side table's priors or labels for the ids that no review uses yet."""
        if not self._snapshot.table_columns(table_name):
            return {}
        table, id_column = self._table(table_name), f"{kind}_id"
        waiting = table.join(self._table("reviews", [id_column]), on=id_column, how="anti")
        return dict(waiting.iter_rows())

    @cached_property
    def _waiting_review_labels(self) -> dict[str, float]:
        return self.waiting_values("reviewlabels", "review")

    @cached_property
    def _waiting_reviewer_labels(self) -> dict[str, float]:
        return self.waiting_values("reviewerlabels", "reviewer")

    @cached_property
    def _weights(self) -> dict[str, float]:
        return self._weights_by_id(WEIGHTS_TABLE)

    @cached_property
    def _reviewer_weights(self) -> dict[str, float]:
        return self._weights_by_id(REVIEWER_WEIGHTS_TABLE)

    def _weights_by_id(self, table_name: str) -> dict[str, float]:
        table = self._snapshot.table(table_name)
        return {} if table is None else dict(table.iter_rows())

    @cached_property
    def _label_history(self) -> tuple[NDArray[np.uint64], NDArray[np.void]]:
        table = self._snapshot.table(LABEL_HISTORY_TABLE)
        records = np.zeros(0, label_records.RECORD)
        if table is not None:
            records = table.to_numpy(structured=True).astype(label_records.RECORD)
        return records["review"].copy(), records

    @cached_property
    def _decisions(self) -> "tuple[pl.DataFrame, DigestIndex] | None":
        table = self._snapshot.table(DECISIONS_TABLE)
        return None if table is None else (table, DigestIndex(table["target"].to_numpy()))

    @cached_property
    def _labelled_by_decisions(self) -> NDArray[np.uint64]:
        return self._digests(DECISION_LABELS_TABLE, "review")

    @cached_property
    def _accounts_of_removed(self) -> tuple[DigestIndex, NDArray[np.uint64]]:
        reviews = self._digests(REMOVED_REVIEWS_TABLE, "_review")
        return DigestIndex(reviews), self._digests(REMOVED_REVIEWS_TABLE, "_reviewer")

    def _digests(self, table_name: str, column: str) -> NDArray[np.uint64]:
        table = self._snapshot.table(table_name, [column])
        return np.zeros(0, np.uint64) if table is None else table[column].to_numpy()

    @cached_property
    def _removed_by(self) -> Counter[int]:
        return Counter(self._digests(REMOVED_REVIEWS_TABLE, "_reviewer").tolist())

    @cached_property
    def _removed(self) -> tuple[NDArray[np.uint64], NDArray[np.uint64]]:
        return self._digests(REMOVED_TABLE, "review"), self._digests(REMOVED_TABLE, "links")

    @cached_property
    def _unlogged(self) -> dict[str, NDArray[np.uint64]]:
        digests = {}
        for kind, name in UNLOGGED_TABLES.items():
            table = self._snapshot.table(name)
            ids = () if table is None else table["review_id"]
            digests[kind] = np.sort(np.fromiter(map(id_digest, ids), np.uint64))
        return digests

    def _table(self, name: str, columns: list[str] | None = None) -> "pl.DataFrame":
        table = self._snapshot.table(name, columns)
        assert table is not None, "the caller has seen that the snapshot keeps this table"
        return table


def _from_tables(review: int, spam: float | None, weight: float | None) -> list[LabelRecord]:
    """A label has a weight if it is sampled."""
    if spam is None:
        return []
    return [LabelRecord(review, 0, bool(spam), sampled=weight is not None, weight=weight or 1.0)]


def _place_among(sorted_digests: NDArray[np.uint64], review_id: str) -> int | None:
    if len(sorted_digests) == 0:
        return None
    wanted = np.uint64(id_digest(review_id))
    place = int(sorted_digests.searchsorted(wanted))
    return place if place < len(sorted_digests) and sorted_digests[place] == wanted else None
