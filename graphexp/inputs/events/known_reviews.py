"""Keeps a file without review ids from adding reviews that the live graph has under other ids."""

from collections.abc import Callable, Sequence

import polars as pl

from graphexp.common.events import MAX_REVIEWS_TO_RECOGNISE, NewReview
from graphexp.engine.live.review_rows import DERIVED_ID
from graphexp.inputs.building.columns.numbering import ROW
from graphexp.inputs.events.event_table import EventTable
from graphexp.inputs.events.files import EventFiles
from graphexp.v1 import audit_pb2 as pb

_COMPARED_FIELDS = ("review_id", "reviewer_id", "product_id", "rating", "time", "prior")


def leave_out_known(
    files: EventFiles, find_twins: Callable[[Sequence[NewReview]], pb.FindTwinsResponse]
) -> int:
    """Take such reviews out of the files, and return their number.

    All other events about them go to the ids that the graph knows.
    """
    if files.reviews is None:
        return 0
    rows = files.reviews.rows.filter(pl.col("review_id").str.contains(DERIVED_ID))
    # In this order, rows that could be twins of one review nearly always go in one call.
    rows = rows.sort("product_id", "reviewer_id", ROW)
    rows = rows.select(pl.selectors.by_name(_COMPARED_FIELDS, require_all=False))
    twin_of_known: dict[str, str] = {}
    removed: list[str] = []
    for part in rows.iter_slices(MAX_REVIEWS_TO_RECOGNISE):
        found = find_twins([NewReview(**fields) for fields in part.to_dicts()])
        removed += found.removed_ids
        for review_id, known_id in found.known_ids.items():
            twin_of_known.setdefault(known_id, review_id)
    known_ids = {review_id: known_id for known_id, review_id in twin_of_known.items()}

    def by_known_ids(table: EventTable | None) -> EventTable | None:
        return None if table is None else table.without(removed).renamed(known_ids)

    files.reviews = files.reviews.without([*known_ids, *removed])
    files.labels_of_reviews = by_known_ids(files.labels_of_reviews)
    files.labels, files.removals = by_known_ids(files.labels), by_known_ids(files.removals)
    files.decisions, files.scores = by_known_ids(files.decisions), by_known_ids(files.scores)
    files.scores_of_reviews = by_known_ids(files.scores_of_reviews)
    count = len(known_ids) + len(removed)
    text = "reviews: rows that the live graph has or had under another id, counted as repeats: {}."
    files.summary.count_rule("recognised_reviews", count, text)
    return count
