"""Which labels of a table were drawn at random, and the number of reviews that each stands for."""

import polars as pl

from graphexp.engine.snapshot.layout import REVIEWER_WEIGHTS_TABLE, WEIGHTS_TABLE
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.numbering import in_node_order
from graphexp.inputs.tables import spilling, values
from graphexp.inputs.tables.table import Table

DEFAULT_WEIGHT = 1.0
WEIGHT_TABLES = {"review": WEIGHTS_TABLE, "reviewer": REVIEWER_WEIGHTS_TABLE}


def checked_weights(table: Table, labels: pl.Series | None) -> pl.Series:
    """Return the table's weights, with null where a row has none. `labels` are the rows' own.

    A row without a label may hold a 0, as exports write for what was not sampled.
    """
    column = table["label_weight"]
    weights = values.numbers(column)
    has_label = pl.repeat(False, len(table), eager=True) if labels is None else labels.is_not_null()
    column.refuse_where(
        (weights < 0) | ((weights == 0) & has_label),
        "is not the weight of a label. Give the number of rows that the label stands for, above 0.",
    )
    text = f"{table.origin.kind}: labels without a weight, which stand for themselves: {{}}."
    missing = weights.is_null() & has_label
    table.origin.summary.count_rule("missing_label_weights", missing.sum(), text)
    return values.without_cells(weights, weights == 0)


def sample_weights(weights: pl.Series, *, are_random: bool) -> pl.Series:
    """Return the weight of each label that is sampled, and null for the others.

    Weights that are all 1 do not show that a sample was drawn.
    """
    if are_random:
        return spilling.by_slices(lambda some: some.fill_null(DEFAULT_WEIGHT), weights)
    return weights if (weights != DEFAULT_WEIGHT).any() else no_weights(len(weights))


def no_weights(count: int) -> pl.Series:
    return pl.repeat(None, count, dtype=pl.Float64, eager=True)


def put_weights(tables: dict[str, pl.DataFrame], kind: str, rows: pl.DataFrame) -> None:
    """Keep the weights of some reviews or reviewers, in place of those that they had.

    `rows` has the kind's id, each once, and `weight`, which is null unless the label is sampled.
    """
    name, id_column = WEIGHT_TABLES[kind], f"{kind}_id"
    parts = [spilling.keep(rows.select(id_column, "weight"), rows["weight"].is_not_null())]
    if name in tables:
        parts.append(partitions.without(tables.pop(name), rows, id_column))
    if len(merged := spilling.stack(parts)):
        tables[name] = in_node_order(merged, id_column)
