"""Whether a snapshot can take a review, and what it already knows of an event."""

from functools import cached_property

import numpy as np

from graphexp.engine.graph.arrays import Floats, source_slot_type
from graphexp.engine.graph.shape import PRODUCT_LINK, REQUIRED_LINKS, REVIEWER_LINK
from graphexp.engine.live.stored_tables import StoredTables
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError, quoted
from graphexp.v1 import audit_pb2 as pb

# How far a stored rating, time and prior may be from an event's, which a file may have rounded.
_SAME_WITHIN = {"rating": 1e-9, "time": 1e-5, "prior": 1e-12}
_STORED_NAMES = {"rating": "rating", "time": "time", "prior": "_prior"}


class Admission:
    """Checks reviews against one snapshot."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.tables = StoredTables(snapshot)
        self._reviews = snapshot.nodes_of()
        has_column = {"rating": self.tables.has_ratings, "time": self.tables.has_times}
        self._needed_for_prior = [name for name in has_column if has_column[name]]
        self._uses_ratings = bool(snapshot.manifest["features"] or self.tables.given_rating_scale)

    def load(self) -> None:
        """Read the snapshot's tables now, so that no event has to wait for that."""
        self.tables.load()
        _ = self._values

    def check_review(self, review: pb.NewReview) -> None:
        """Raise InputError for an unknown link, a prior that cannot be had, or a wrong rating."""
        for kind in review.links:
            if kind not in self.snapshot.shape.links[len(REQUIRED_LINKS) :]:
                raise InputError(f"The graph has no further link {quoted(kind)}. Leave it out.")
        has_prior = review.HasField("prior")
        if not has_prior:
            self._check_prior_can_be_computed(review)
        if review.HasField("rating") and (self._uses_ratings or not has_prior):
            low, high = self.tables.rating_scale or (-np.inf, np.inf)
            if not low <= review.rating <= high:
                raise InputError(
                    f"rating is {review.rating:g}, but the snapshot's ratings run from {low:g} to "
                    f"{high:g}. Correct it, or build with a wider --rating-scale."
                )

    def _check_prior_can_be_computed(self, review: pb.NewReview) -> None:
        if not self._needed_for_prior:
            raise InputError(
                "The review has no prior, and the snapshot has no ratings or times to compute one "
                "by. Give a prior, or build from reviews with a rating and a time."
            )
        for name in self._needed_for_prior:
            if not review.HasField(name):  # type: ignore[arg-type]
                needed = " and a ".join(self._needed_for_prior)
                raise InputError(
                    f"The review has no prior and no {name}. Give a prior, or a {needed}."
                )

    def find(self, review_id: str) -> int:
        """Return the node of a review in the snapshot, or -1."""
        return self.snapshot.index.find(review_id, self._reviews)

    def linked_ids(self, node: int) -> tuple[str, str]:
        """Return the ids of a stored review's reviewer and product."""
        arrays, index = self.snapshot.arrays, self.snapshot.index
        slots = slice(*arrays["offsets"][node : node + 2].tolist())
        pairs = zip(
            arrays["types"][slots].tolist(), arrays["neighbors"][slots].tolist(), strict=True
        )
        linked = dict(pairs)
        reviewer, product = (
            linked[source_slot_type(link)] for link in (REVIEWER_LINK, PRODUCT_LINK)
        )
        return index.id_of(reviewer), index.id_of(product)

    def stored_review(self, node: int) -> pb.NewReview:
        """Return a stored review's ids, with its rating and its time if the snapshot has them."""
        reviewer_id, product_id = self.linked_ids(node)
        review = pb.NewReview(
            review_id=self.snapshot.index.id_of(node),
            reviewer_id=reviewer_id,
            product_id=product_id,
        )
        for name in ("rating", "time"):
            if name in self._values and not np.isnan(self._values[name][node]):
                setattr(review, name, self._values[name].item(node))
        return review

    def has_same_values(self, node: int, review: pb.NewReview) -> bool:
        """Whether a stored review has the event's rating, time and prior, where both have one."""
        for name, column in self._values.items():
            is_given = review.HasField(name)  # type: ignore[arg-type]
            if is_given and abs(column.item(node) - getattr(review, name)) > _SAME_WITHIN[name]:
                return False
        return True

    @cached_property
    def _values(self) -> dict[str, Floats]:
        columns = {name: self.tables.read_column(stored) for name, stored in _STORED_NAMES.items()}
        return {name: column for name, column in columns.items() if column is not None}
