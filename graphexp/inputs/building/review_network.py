"""Turns review tables into SpEagle's network, which links a review to its reviewer and product."""

from typing import Unpack

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.detector.detector import Detector
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Bytes, Floats
from graphexp.engine.graph.shape import GENUINE, REVIEW_NETWORK, SPAM, node_ranges
from graphexp.engine.inference.network import NO_CLASS, Network, PriorFeatures, count_known
from graphexp.engine.snapshot.layout import REVIEWER_WEIGHTS_TABLE
from graphexp.errors import InputError
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.label_weights import put_weights
from graphexp.inputs.building.columns.numbering import (
    Numbers,
    look_up,
    number_ids,
    pack_pairs,
    positions,
)
from graphexp.inputs.building.history.built_labels import declare_random, label_rest_genuine
from graphexp.inputs.building.reviews.anonymous import with_own_accounts
from graphexp.inputs.building.reviews.own_verdicts import own_verdicts
from graphexp.inputs.building.reviews.review_rows import add_reviews
from graphexp.inputs.building.reviews.review_table import SOLE_PRODUCT, read_review_table
from graphexp.inputs.building.reviews.side_tables import (
    LABEL_TABLES,
    PRIOR_TABLES,
    Tables,
    add_labels,
    add_priors,
)
from graphexp.inputs.building.scoring.learned_priors import apply_learned_prior
from graphexp.inputs.building.scoring.potentials import PotentialSource, potentials_for_reviews
from graphexp.inputs.building.scoring.review_priors import behaviour_of, complete_priors
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.options import ReadKeywords, ReadOptions
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.summary import Summary


def read_review_network(
    reviews: TableSource,
    *,
    reviewers: TableSource | None = None,
    products: TableSource | None = None,
    labels: TableSource | None = None,
    rating_scale: tuple[float, float] | None = None,
    reviewer_epsilon: float | None = None,
    product_epsilon: float | None = None,
    potentials: PotentialSource | None = None,
    **reading: Unpack[ReadKeywords],
) -> tuple[Network, Summary]:
    """Return the network that `build_reviews` would run BP on, and how it was read.

    The arguments are those of `build_reviews`.
    """
    reader = Reader(ReadOptions(**reading))
    matrices = potentials_for_reviews(reviewer_epsilon, product_epsilon, potentials, None)
    tables = read_tables(reader, {}, reviews, reviewers, products, labels)
    reader.check_columns_found(reader.options.columns)
    return review_network(tables, matrices, rating_scale, reader.summary), reader.summary


def read_tables(
    reader: Reader,
    earlier: Tables,
    reviews: TableSource | None,
    reviewers: TableSource | None,
    products: TableSource | None,
    labels: TableSource | None,
) -> Tables:
    """Read the user's tables, and merge them with the base snapshot's, which are `earlier`.

    The result is what the new snapshot keeps: all that is needed to make its network again.
    """
    tables = dict(earlier)
    if "reviews" in tables:  # The base may have been built before its placeholders were known.
        tables["reviews"] = with_own_accounts(
            tables["reviews"], reader.options, reader.summary, "base snapshot"
        )
    if reviews is not None:
        has_other_products = (
            "reviews" in tables and (tables["reviews"]["product_id"] != SOLE_PRODUCT).any()
        )
        add_reviews(
            tables, read_review_table(reader, reviews, may_name_product=not has_other_products)
        )
    for kind, source in (("reviewer", reviewers), ("product", products)):
        if source is not None:
            add_priors(tables, reader, source, kind)
    if labels is not None:
        add_labels(tables, reader, labels)
    if reader.options.random_labels:
        _require_labels(tables, "--random-labels")
        if reviews is None and reviewers is None and labels is None:
            declare_random(tables)
    if reader.options.unlabelled_genuine:
        _require_labels(tables, "--unlabelled-genuine")
        label_rest_genuine(tables, reader.summary)
    return tables


def _has_labels(tables: Tables) -> bool:
    return "_label" in tables["reviews"] or any(name in tables for name in LABEL_TABLES.values())


def _require_labels(tables: Tables, flag: str) -> None:
    if not _has_labels(tables):
        raise InputError(f"{flag} is about the labels, and there are none. Give --labels FILE.")


def review_network(
    tables: Tables,
    potentials: dict[str, Floats],
    rating_scale: tuple[float, float] | None,
    summary: Summary,
    detector: Detector | None = None,
) -> Network:
    """Make the network of the tables that `read_tables` returns, and count it in the summary."""
    reviews, learned = tables["reviews"], detector.prior if detector else None
    ids, linked = number_nodes(reviews)
    kinds = {kind: len(ids[kind]) for kind in REVIEW_NETWORK.kinds}
    summary.counts = {f"{kind}s": count for kind, count in kinds.items()} | summary.counts
    _count_second_reviews(linked, summary)

    given = given_priors(tables, ids)
    any_missing = any(scratch.count_where(np.isnan, priors) for priors in given.values())
    # With every prior given, ratings and dates go unused, so they are neither checked nor counted.
    used_columns = reviews if any_missing or learned else reviews.select("review_id")
    behaviour = behaviour_of(
        used_columns, linked["reviewer"], linked["product"], rating_scale, summary
    )
    features: PriorFeatures | None
    if learned:
        spam_priors, features = apply_learned_prior(learned, reviews, given, behaviour, summary)
    else:
        spam_priors, features = complete_priors(given, behaviour, summary)
    sources, targets, edge_types = _link_edges(kinds, linked)
    return Network(
        classes=REVIEW_NETWORK.classes,
        kinds=kinds,
        ids=pl.concat([ids[kind].alias("id") for kind in kinds], rechunk=False),
        priors=both_classes(spam_priors),
        sources=sources,
        targets=targets,
        edge_types=edge_types,
        potentials=potentials,
        labels=_labels(tables, ids, linked["reviewer"], summary),
        flagged=None if detector else own_verdicts(reviews, summary),
        detector=detector,
        features=features,
        tables=tables,
    )


def number_nodes(reviews: pl.DataFrame) -> tuple[dict[str, pl.Series], dict[str, Numbers]]:
    """Return by kind the nodes' ids, and each review's linked node, numbered within its kind."""
    ids = {REVIEW_NETWORK.scored_kind: reviews["review_id"]}
    linked: dict[str, Numbers] = {}
    for link in REVIEW_NETWORK.links:
        kind = link.target_kind
        ids[kind], linked[kind] = number_ids(reviews[f"{kind}_id"])
    return ids, linked


def both_classes(spam_priors: Floats) -> Floats:
    """Return the priors as a network holds them."""
    priors = scratch.zeros((len(spam_priors), len(REVIEW_NETWORK.classes)))
    for rows in scratch.blocks(len(priors)):
        priors[rows, GENUINE], priors[rows, SPAM] = 1 - spam_priors[rows], spam_priors[rows]
    return priors


def _count_second_reviews(linked: dict[str, Numbers], summary: Summary) -> None:
    pairs = scratch.by_blocks(pack_pairs, linked["reviewer"], linked["product"])
    pairs.sort()
    text = "Further reviews of one product by one reviewer, each kept as a review: {}."
    summary.count_rule("second_reviews", scratch.count_where(np.equal, pairs[:-1], pairs[1:]), text)


def _link_edges(
    kinds: dict[str, int], linked: dict[str, Numbers]
) -> tuple[Numbers, Numbers, Bytes]:
    """Give each review an edge for each link. Return the sources, targets and edge types."""
    links, nodes = REVIEW_NETWORK.links, node_ranges(kinds)
    review_count = kinds[REVIEW_NETWORK.scored_kind]
    shape = (len(links), review_count)
    sources, targets = scratch.zeros(shape, np.int32), scratch.zeros(shape, np.int32)
    edge_types = scratch.zeros(shape, np.uint8)
    for edge_type, (_, kind) in enumerate(links):
        edge_types[edge_type] = edge_type
        np.add(linked[kind], nodes[kind].start, out=targets[edge_type])
    for rows in scratch.blocks(review_count):
        sources[:, rows] = np.arange(rows.start, rows.stop)
    return sources.reshape(-1), targets.reshape(-1), edge_types.reshape(-1)


def given_priors(tables: Tables, ids: dict[str, pl.Series]) -> dict[str, Floats]:
    """Return each kind's spam priors as the tables give them, with NaN where they give none."""
    priors = {REVIEW_NETWORK.scored_kind: _column_or_nan(tables["reviews"], "_prior")}
    for kind in REVIEW_NETWORK.kinds:
        if kind in PRIOR_TABLES:
            priors[kind] = _look_up(tables.get(PRIOR_TABLES[kind]), ids[kind])
    return priors


def _column_or_nan(reviews: pl.DataFrame, name: str) -> Floats:
    """Return a column as numbers, with NaN where it is empty or absent."""
    if name not in reviews:
        return np.broadcast_to(np.nan, reviews.height)
    return spilling.as_array(reviews[name])


def _look_up(side_table: pl.DataFrame | None, ids: pl.Series) -> Floats:
    """Return a side table's value for each id, with NaN where it has none."""
    if side_table is None:
        return np.broadcast_to(np.nan, len(ids))
    table_ids, table_values = side_table.get_columns()
    return look_up(spilling.as_array(table_values), positions(ids, table_ids), np.nan)


def _labels(
    tables: Tables, ids: dict[str, pl.Series], reviewer_of: Numbers, summary: Summary
) -> NDArray[np.int16] | None:
    """Return every node's true class, or None if no table has labels.

    A review takes its label from the label table, else from its own row, else from its reviewer.
    In the last case it takes the weight of that label too, which is added to `tables`.
    """
    if not _has_labels(tables):
        return None
    from_row = scratch.by_blocks(_as_classes, _column_or_nan(tables["reviews"], "_label"))
    labels = {
        kind: scratch.full(len(ids[kind]), NO_CLASS, np.int16) for kind in REVIEW_NETWORK.kinds
    }
    for kind, name in LABEL_TABLES.items():
        if name in tables:
            labels[kind] = scratch.by_blocks(_as_classes, _look_up(tables[name], ids[kind]))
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

    summary.counts["labelled reviews"] = labelled
    summary.counts["spam reviews"] = scratch.count_where(lambda some: some == SPAM, review_labels)
    if LABEL_TABLES["reviewer"] in tables:
        summary.counts["labelled reviewers"] = count_known(reviewer_labels)
    return scratch.concatenate(list(labels.values()))


def _as_classes(is_spam: Floats) -> NDArray[np.int16]:
    """Turn stored labels, which are 1 for spam, 0 for genuine and NaN for none, into classes."""
    classes = np.full(len(is_spam), NO_CLASS, np.int16)
    classes[is_spam == 0] = GENUINE
    classes[is_spam == 1] = SPAM
    return classes
