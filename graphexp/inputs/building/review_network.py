"""Review tables into SpEagle's network: each review between its reviewer and its product."""

from typing import Unpack

import numpy as np
import polars as pl
from numpy.typing import NDArray

from graphexp.engine.model.network import Network
from graphexp.engine.model.priors import Floats
from graphexp.engine.model.shape import REVIEW_NETWORK
from graphexp.inputs.building.numbering import number_ids, positions
from graphexp.inputs.building.potentials import PotentialSource, potentials_for_reviews
from graphexp.inputs.building.review_priors import behaviour_of, complete_priors
from graphexp.inputs.building.review_rows import review_rows
from graphexp.inputs.building.side_tables import Tables, add_labels, add_priors
from graphexp.inputs.tables.options import ReadKeywords, ReadOptions
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.schemas import REVIEWS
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
    """What `build_reviews` would run BP on, and the summary of how it was read."""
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
    """The tables that a snapshot keeps: all that is needed to make its network again."""
    tables = dict(earlier)
    if reviews is not None:
        tables["reviews"] = review_rows(reader.read(reviews, REVIEWS), earlier.get("reviews"))
    for kind, source in (("reviewer", reviewers), ("product", products)):
        if source is not None:
            add_priors(tables, reader, source, kind)
    if labels is not None:
        add_labels(tables, reader, labels)
    return tables


def review_network(
    tables: Tables,
    potentials: dict[str, Floats],
    rating_scale: tuple[float, float] | None,
    summary: Summary,
) -> Network:
    reviews = tables["reviews"]
    count = reviews.height
    reviewer_ids, author = number_ids(reviews["reviewer_id"])
    product_ids, subject = number_ids(reviews["product_id"])
    ids = {"review": reviews["review_id"], "reviewer": reviewer_ids, "product": product_ids}
    summary.counts = {f"{kind}s": len(ids[kind]) for kind in ids} | summary.counts
    pairs = pl.Series(author.astype(np.int64) << 32 | subject)
    text = "Further reviews of one product by one reviewer, each kept as a review: {}."
    summary.rule("second_reviews", count - pairs.sort().n_unique(), text)
    del pairs

    given = {"review": _own(reviews, "_prior")}
    given |= {it: _looked_up(tables.get(f"{it}s"), ids[it]) for it in ("reviewer", "product")}
    needed = any(np.isnan(priors).any() for priors in given.values())
    behaviour = behaviour_of(
        reviews if needed else reviews.select("review_id"), author, subject, rating_scale, summary
    )
    spam, features = complete_priors(given, behaviour, summary)
    return Network(
        classes=REVIEW_NETWORK.classes,
        kinds={kind: len(ids[kind]) for kind in ids},
        ids=pl.concat([it.alias("id") for it in ids.values()]),
        priors=np.column_stack([1 - spam, spam]),
        sources=np.tile(np.arange(count, dtype=np.int32), 2),
        targets=np.concatenate([author + count, subject + count + len(ids["reviewer"])]),
        edge_types=np.repeat(np.arange(2, dtype=np.uint8), count),
        potentials=potentials,
        labels=_labels(tables, ids, author, summary),
        flagged=_flagged(reviews, summary),
        features=features,
        tables=tables,
    )


def _own(reviews: pl.DataFrame, name: str) -> Floats:
    """A column as numbers, NaN where it is empty or absent."""
    if name not in reviews:
        return np.full(reviews.height, np.nan)
    return reviews[name].cast(pl.Float64).to_numpy()


def _looked_up(table: pl.DataFrame | None, ids: pl.Series) -> Floats:
    """A side table's value for each id, NaN where it has none."""
    if table is None:
        return np.full(len(ids), np.nan)
    found: Floats = np.append(table[:, 1].cast(pl.Float64).to_numpy(), np.nan)
    return found[positions(ids, table[:, 0])]


def _labels(
    tables: Tables, ids: dict[str, pl.Series], author: NDArray[np.int32], summary: Summary
) -> NDArray[np.int16] | None:
    """A label table outranks the review's own label, and that outranks its reviewer's."""
    if "_label" not in tables["reviews"] and not {"reviewlabels", "reviewerlabels"} & tables.keys():
        return None
    own = _own(tables["reviews"], "_label")
    listed, accounts = (
        _looked_up(tables.get(f"{it}labels"), ids[it]) for it in ("review", "reviewer")
    )
    text = "Reviews whose own label gives way to a different one in the label table: {}."
    summary.rule("replaced_labels", (listed + own == 1).sum(), text)
    own = np.where(np.isnan(listed), own, listed)
    lacking = np.isnan(own)
    own[lacking] = inherited = accounts[author[lacking]]
    text = "Reviews that take their reviewer's label: {}."
    summary.rule("inherited_labels", (inherited >= 0).sum(), text)
    summary.counts["labelled reviews"] = int((own >= 0).sum())
    summary.counts["spam reviews"] = int((own == 1).sum())
    if "reviewerlabels" in tables:
        summary.counts["labelled reviewers"] = int((accounts >= 0).sum())
    every = np.concatenate([own, accounts, np.full(len(ids["product"]), np.nan)])
    return np.asarray(np.nan_to_num(every, nan=-1), np.int16)


def _flagged(reviews: pl.DataFrame, summary: Summary) -> NDArray[np.bool_] | None:
    if "_flagged" not in reviews:
        return None
    text = "Reviews without a verdict in the flagged column, taken as not flagged: {}."
    summary.rule("missing_flags", reviews["_flagged"].null_count(), text)
    summary.counts["flagged reviews"] = int(reviews["_flagged"].sum())
    return reviews["_flagged"].fill_null(False).to_numpy()
