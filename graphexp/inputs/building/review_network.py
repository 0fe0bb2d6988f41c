"""Turns review tables into a network: their graph, under a detector."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.priors import Evidence
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.graph.shape import GENUINE, REVIEW_CLASSES, SPAM
from graphexp.engine.inference.network import NO_CLASS, Network, count_known
from graphexp.engine.snapshot.erased import NOTHING_ERASED, Erased
from graphexp.engine.snapshot.layout import (
    DECISION_LABELS_TABLE,
    OWN_THRESHOLD_TABLE,
    REVIEWER_WEIGHTS_TABLE,
)
from graphexp.errors import InputError
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.label_weights import put_weights
from graphexp.inputs.building.columns.numbering import NOT_FOUND, positions
from graphexp.inputs.building.history.built_labels import declare_random, label_rest_genuine
from graphexp.inputs.building.history.decision_tables import add_decisions, decided_reviews
from graphexp.inputs.building.reviews.anonymous import with_own_accounts
from graphexp.inputs.building.reviews.decision_rows import read_decisions
from graphexp.inputs.building.reviews.links import NO_LINKS, Links
from graphexp.inputs.building.reviews.own_verdicts import own_verdicts
from graphexp.inputs.building.reviews.review_graph import ReviewGraph
from graphexp.inputs.building.reviews.review_rows import add_reviews
from graphexp.inputs.building.reviews.review_table import SOLE_PRODUCT, read_review_table
from graphexp.inputs.building.reviews.side_tables import (
    LABEL_TABLES,
    Tables,
    add_labels,
    add_priors,
)
from graphexp.inputs.building.scoring.decided_network import with_standings
from graphexp.inputs.building.scoring.review_priors import both_classes, spam_priors
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.summary import Summary


def read_tables(
    reader: Reader,
    earlier: Tables,
    reviews: TableSource | None,
    reviewers: TableSource | None,
    products: TableSource | None,
    labels: TableSource | None,
    decisions: TableSource | None = None,
    links: Links = NO_LINKS,
    position: int = 0,
    erased: Erased = NOTHING_ERASED,
) -> Tables:
    """Read the user's tables, and merge them with the base snapshot's, which are `earlier`.

    The result is what the new snapshot keeps: all that is needed to make its network again.
    `position` is that of the base.
    """
    tables = dict(earlier)
    tables.pop(OWN_THRESHOLD_TABLE, None)  # Each build sets it anew.
    if "reviews" in tables:  # The base may have been built before its placeholders were known.
        tables["reviews"] = with_own_accounts(
            tables["reviews"], reader.options, reader.summary, "base snapshot"
        )
    if reviews is not None:
        has_other_products = (
            "reviews" in tables and (tables["reviews"]["product_id"] != SOLE_PRODUCT).any()
        )
        add_reviews(
            tables,
            read_review_table(reader, reviews, links, may_name_product=not has_other_products),
            links,
            erased,
        )
    for kind, source in (("reviewer", reviewers), ("product", products)):
        if source is not None:
            add_priors(tables, reader, source, kind)
    if labels is not None:
        add_labels(tables, reader, labels)
    if decisions is not None:
        rows = read_decisions(reader, decisions, links, tables["reviews"])
        add_decisions(tables, rows, position, reader.summary)
    if reader.options.random_labels:
        _require_labels(tables, "--random-labels")
        if reviews is None and reviewers is None and labels is None:
            declare_random(tables)
    if reader.options.unlabelled_genuine:
        if decided_reviews(tables).is_empty():
            _require_labels(tables, "--unlabelled-genuine")
        label_rest_genuine(tables, reader.summary)
    return tables


def _has_labels(tables: Tables) -> bool:
    return "_label" in tables["reviews"] or any(name in tables for name in LABEL_TABLES.values())


def _require_labels(tables: Tables, flag: str) -> None:
    if not _has_labels(tables):
        raise InputError(f"{flag} is about the labels, and there are none. Give --labels FILE.")


def review_network(
    tables: Tables, detector: Detector, rating_scale: tuple[float, float] | None, summary: Summary
) -> Network:
    """Make the network of the tables that `read_tables` returns, and count it in the summary.

    It has a kind of link for each of the detector's potentials.
    """
    return network_under(detector, ReviewGraph(tables, detector.potentials, rating_scale, summary))


def network_under(
    detector: Detector, graph: ReviewGraph, evidence: Evidence | None = None
) -> Network:
    """Detectors with learned priors can share the graph's `evidence`, if it has all they need."""
    spam, features, detector = spam_priors(graph, detector, evidence)
    sources, targets, edge_types = graph.edges()
    network = Network(
        classes=REVIEW_CLASSES,
        kinds=graph.kinds,
        ids=pl.concat([ids.alias("id") for ids in graph.ids.values()], rechunk=False),
        priors=both_classes(spam),
        sources=sources,
        targets=targets,
        edge_types=edge_types,
        detector=detector,
        labels=_labels(graph),
        flagged=None if detector.is_tuned else own_verdicts(graph.tables, graph.summary),
        features=features,
        rating_scale=graph.rating_scale,
        tables=graph.tables,
    )
    return with_standings(network, graph.summary)


def _labels(graph: ReviewGraph) -> NDArray[np.int16] | None:
    """Return every node's true class, or None if no table has labels.

    A review takes its label from the label table, else from its own row, else from its reviewer.
    In the last case it takes the weight of that label too, which is added to the tables.
    With none of those, its decision is its label.
    """
    tables, summary, reviewer_of = graph.tables, graph.summary, graph.linked["reviewer"]
    decided = decided_reviews(tables)
    if not (_has_labels(tables) or decided.height):
        return None
    from_row = scratch.by_blocks(_as_classes, graph.column("_label"))
    labels = {
        kind: scratch.by_blocks(_as_classes, graph.side_values(LABEL_TABLES.get(kind, ""), kind))
        for kind in graph.kinds
    }
    review_labels, reviewer_labels = labels["review"], labels["reviewer"]

    replaced, is_unlabelled = 0, scratch.zeros(len(review_labels), np.bool_)
    for rows in scratch.blocks(len(review_labels)):
        chosen, own = review_labels[rows], from_row[rows]
        replaced += int(
            np.count_nonzero((chosen != NO_CLASS) & (own != NO_CLASS) & (own != chosen))
        )
        np.copyto(chosen, own, where=chosen == NO_CLASS)
        is_unlabelled[rows] = unlabelled = chosen == NO_CLASS
        chosen[unlabelled] = reviewer_labels[reviewer_of[rows][unlabelled]]
    text = "Reviews whose own label is replaced by a different one from the label table: {}."
    summary.count_rule("replaced_labels", replaced, text)

    if REVIEWER_WEIGHTS_TABLE in tables:
        reviews = tables["reviews"].select("review_id", "reviewer_id")
        heirs = spilling.keep(reviews, spilling.as_column(is_unlabelled))
        weights = partitions.join(heirs, tables[REVIEWER_WEIGHTS_TABLE], "reviewer_id")
        put_weights(tables, "review", weights)
    labelled = count_known(review_labels)
    text = "Reviews that take their reviewer's label: {}."
    summary.count_rule(
        "inherited_labels", labelled - scratch.count_where(np.logical_not, is_unlabelled), text
    )

    summary.counts["labelled reviews"] = labelled + _label_decided(graph, decided, review_labels)
    summary.counts["spam reviews"] = scratch.count_where(lambda some: some == SPAM, review_labels)
    if LABEL_TABLES["reviewer"] in tables:
        summary.counts["labelled reviewers"] = count_known(reviewer_labels)
    return scratch.concatenate(list(labels.values()))


def _label_decided(graph: ReviewGraph, decided: pl.DataFrame, labels: NDArray[np.int16]) -> int:
    """Fill the gaps in the reviews' labels, and return how many that were."""
    if decided.is_empty():
        return 0
    places = positions(decided["review_id"], graph.ids["review"])
    is_gap = (places != NOT_FOUND) & (labels[places] == NO_CLASS)
    labels[places[is_gap]] = np.where(decided["label"].to_numpy()[is_gap], SPAM, GENUINE)
    digests = np.sort(id_digests(decided["review_id"].filter(is_gap)))
    graph.tables[DECISION_LABELS_TABLE] = pl.DataFrame({"review": digests})
    return len(digests)


def _as_classes(is_spam: Floats) -> NDArray[np.int16]:
    """Turn stored labels, which are 1 for spam, 0 for genuine and NaN for none, into classes."""
    classes = np.full(len(is_spam), NO_CLASS, np.int16)
    classes[is_spam == 0] = GENUINE
    classes[is_spam == 1] = SPAM
    return classes
