"""Reads all the files of one `graphexp ingest`, so that a wrong one stops it before it sends."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Unpack

from graphexp.common.detectors import OWN
from graphexp.common.events import Reinstatement, Removal
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.reviews.links import NO_LINKS, Links
from graphexp.inputs.events.decisions import read_decisions
from graphexp.inputs.events.event_table import EventTable, RejectedRow
from graphexp.inputs.events.labels import read_labels
from graphexp.inputs.events.review_lists import read_review_list
from graphexp.inputs.events.reviews import read_reviews, with_priors
from graphexp.inputs.events.scores import read_scores
from graphexp.inputs.tables.options import EventReadOptions, ReadKeywords
from graphexp.inputs.tables.reader import Reader
from graphexp.inputs.tables.sources import Paths
from graphexp.inputs.tables.summary import Summary


@dataclass
class EventFiles:
    """The events of the files, in the order in which they are to be sent."""

    summary: Summary
    reviews: EventTable | None = None
    scores_of_reviews: EventTable | None = None
    """Those in the review table's columns `detector_score` and `flagged`."""
    reinstatements: EventTable | None = None
    scores: EventTable | None = None
    labels_of_reviews: EventTable | None = None
    """Those in the review table's own label column."""
    labels: EventTable | None = None
    decisions: EventTable | None = None
    removals: EventTable | None = None
    unreadable: list[RejectedRow] = field(default_factory=list)

    def event_count(self) -> int:
        tables = vars(self).values()
        return sum(len(table) for table in tables if isinstance(table, EventTable))


def read_event_files(
    *,
    reviews: Paths | None = None,
    reviewers: Paths | None = None,
    products: Paths | None = None,
    labels: Paths | None = None,
    scores: Paths | None = None,
    scores_of: str | None = None,
    decisions: Paths | None = None,
    removals: Paths | None = None,
    reinstatements: Paths | None = None,
    links: Links = NO_LINKS,
    wanted_columns: Sequence[str] = (),
    spare_columns: Sequence[str] = (),
    **reading: Unpack[ReadKeywords],
) -> EventFiles:
    """Read the files at these paths. `reviewers` and `products` only add priors to `reviews`.

    `wanted_columns` names the own columns to send. `spare_columns` go too, if the table has them.

    Raises:
        InputError: A file as a whole cannot be read, or can be read in more than one way.
    """
    reader = Reader(EventReadOptions(**reading))
    files = EventFiles(reader.summary)
    if reviews is not None:
        files.reviews, files.labels_of_reviews, files.scores_of_reviews = read_reviews(
            reader, reviews, links, files.unreadable, wanted_columns, spare_columns
        )
        for kind, path in (("reviewer", reviewers), ("product", products)):
            if path is not None and len(files.reviews):
                files.reviews = with_priors(files.reviews, reader, path, kind)
    if labels is not None:
        files.labels = read_labels(reader, labels, files.reviews, files.unreadable)
        if files.labels_of_reviews is not None:
            # The label table wins, as in a build. Sending both would log both at every repeat.
            replaced_ids = files.labels.rows["review_id"].to_list()
            files.labels_of_reviews = files.labels_of_reviews.without(replaced_ids)
    if scores is not None:
        files.scores = read_scores(reader, scores, scores_of, files.unreadable)
        if files.scores_of_reviews is not None:  # This table wins too.
            replaced_ids = files.scores.rows.filter(detector=OWN)["review_id"].to_list()
            files.scores_of_reviews = files.scores_of_reviews.without(replaced_ids)
    if decisions is not None:
        files.decisions = read_decisions(reader, decisions, links, files.unreadable)
    if removals is not None:
        files.removals = read_review_list(reader, removals, Removal, files.unreadable)
    if reinstatements is not None:
        files.reinstatements = read_review_list(
            reader, reinstatements, Reinstatement, files.unreadable
        )
    if files.removals and files.reinstatements:
        _refuse_reviews_in_both(files.removals, files.reinstatements)
    reader.check_columns_found(reader.options.columns)
    return files


def _refuse_reviews_in_both(removals: EventTable, reinstatements: EventTable) -> None:
    both = removals.rows.join(reinstatements.rows, on="review_id", maintain_order="left")
    if both.height:
        raise InputError(
            f"The review {quoted(both['review_id'][0])} is to be both removed and put back, and "
            "the files do not say which came last. Take it out of one of them."
        )
