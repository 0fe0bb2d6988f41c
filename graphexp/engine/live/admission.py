"""Whether a snapshot can take a review, and what it already knows of an event."""

from functools import cached_property

import numpy as np

from graphexp.common import events
from graphexp.common.detectors import OWN
from graphexp.common.links import link_id, links_nobody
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
    """Checks events against one snapshot. To take callers' links, it needs the snapshot's key."""

    def __init__(self, snapshot: Snapshot, link_key: bytes | None = None) -> None:
        self.snapshot = snapshot
        self._link_key = link_key
        self._further_kinds = snapshot.shape.further_links
        self.tables = StoredTables(snapshot)
        self.later_detectors = {OWN}
        """Besides the snapshot's, some whose scores the log is known to take."""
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
            if kind not in self._further_kinds:
                raise InputError(
                    f"The graph has no further link {quoted(kind)}. Leave it out, or build with "
                    "--link KIND=COLUMN."
                )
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

    def hash_links(self, review: pb.NewReview) -> None:
        """Put the ids of their nodes in place of a clean review's links."""
        if self._link_key is not None:
            for kind, value in dict(review.links).items():
                review.links[kind] = link_id(value, self._link_key)

    def clean_decision(self, decision: pb.Decision) -> None:
        """Check a decision, and write its target as the graph has it."""
        events.clean_decision(decision)
        kinds = ("review", "reviewer", *self._further_kinds)
        if decision.kind not in kinds:
            raise InputError(
                f"A decision cannot be on the kind {quoted(decision.kind)}; choose "
                f"{', '.join(kinds)}. For another kind of link, build with --link KIND=COLUMN."
            )
        is_link = decision.kind in self._further_kinds
        is_nobody = links_nobody if is_link else self.snapshot.placeholders.is_nobody
        if decision.kind != "review" and is_nobody(decision.target_id):
            raise InputError(
                f"The target is a placeholder, which stands for no {decision.kind}. Decide on the "
                "reviews themselves."
            )
        if is_link:
            decision.target_id = link_id(decision.target_id, self._link_key)

    def has_account(self, reviewer_id: str) -> bool:
        return self.snapshot.index.find(reviewer_id, self.snapshot.nodes_of("reviewer")) >= 0

    def find(self, review_id: str) -> int:
        """Return the node of a review in the snapshot, or -1."""
        return self.snapshot.index.find(review_id, self._reviews)

    def linked_ids(self, node: int) -> tuple[str, str]:
        """Return the ids of a stored review's reviewer and product."""
        linked, index = self._linked_nodes(node), self.snapshot.index
        reviewer, product = (
            linked[source_slot_type(link)] for link in (REVIEWER_LINK, PRODUCT_LINK)
        )
        return index.id_of(reviewer), index.id_of(product)

    def _linked_nodes(self, node: int) -> dict[int, int]:
        """Return a stored review's neighbours, by the type of their slots."""
        arrays = self.snapshot.arrays
        slots = slice(*arrays["offsets"][node : node + 2].tolist())
        types, neighbors = arrays["types"][slots].tolist(), arrays["neighbors"][slots].tolist()
        return dict(zip(types, neighbors, strict=True))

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
        """Whether a stored review has the event's links, and its rating, time and prior if any."""
        if review.links and not self._has_links(node, review):
            return False
        for name, column in self._values.items():
            is_given = review.HasField(name)  # type: ignore[arg-type]
            if is_given and abs(column.item(node) - getattr(review, name)) > _SAME_WITHIN[name]:
                return False
        return True

    def _has_links(self, node: int, review: pb.NewReview) -> bool:
        linked = self._linked_nodes(node)
        for link, kind in enumerate(self._further_kinds, len(REQUIRED_LINKS)):
            if kind in review.links:
                stored = linked.get(source_slot_type(link))
                if stored is None or self.snapshot.index.id_of(stored) != review.links[kind]:
                    return False
        return True

    @cached_property
    def _values(self) -> dict[str, Floats]:
        hold = self.snapshot.hold_review_numbers
        columns = {name: hold(stored) for name, stored in _STORED_NAMES.items()}
        return {name: column for name, column in columns.items() if column is not None}
