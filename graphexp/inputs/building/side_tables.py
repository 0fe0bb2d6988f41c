"""The tables beside the reviews: priors of reviewers and products, and labels."""

import polars as pl

from graphexp.errors import InputError, quoted
from graphexp.inputs.building.numbering import ROW, in_node_order, one_per_id, with_rows
from graphexp.inputs.tables import values
from graphexp.inputs.tables.header import listed
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.schemas import LABELS, SCHEMAS
from graphexp.inputs.tables.table import Table

SIDE_TABLES = ("reviewers", "products", "reviewlabels", "reviewerlabels")
"""Each has an id and then a `prior` or a `label`. Ids that no review uses yet stay in them, so
that a later build on this one finds what a full rebuild would."""

Tables = dict[str, pl.DataFrame]


def add_priors(tables: Tables, reader: Reader, source: TableSource, kind: str) -> None:
    """Read the table of reviewers or of products. Reviewers may carry labels too."""
    table = reader.read(source, SCHEMAS[f"{kind}s"])
    if "prior" not in table and "label" not in table:
        if table.others:
            raise InputError(
                f"{table.origin.name} has no prior column; its other columns are "
                f"{listed(list(table.others))}. Name it with --column {kind}s.prior=NAME."
            )
        reader.summary.warnings.append(f"The {kind}s table holds no prior.")
    reader.ignore_others(table)
    ids = values.ids(table[kind])
    if "prior" in table:
        _merge(tables, table, kind, ids, prior=values.probabilities(table["prior"]))
    if "label" in table:
        _merge(tables, table, kind, ids, label=values.labels(table["label"]))


def add_labels(tables: Tables, reader: Reader, source: TableSource) -> None:
    """Read a table of labels by review, by reviewer and product, or by reviewer."""
    table, reviews = reader.read(source, LABELS), tables["reviews"]
    reader.ignore_others(table)
    labels, wanted = values.labels(table["label"]), reader.options.labels_by
    named = [kind for kind in ("review", "reviewer") if kind in table and wanted in (None, kind)]
    if (
        "review" not in table
        and "product" in table
        and "reviewer" in table
        and wanted != "reviewer"
    ):
        pairs = {f"{role}_id": values.ids(table[role]) for role in ("reviewer", "product")}
        rows = with_rows(pairs | {"label": labels})
        found = rows.join(
            reviews.select("review_id", *pairs), on=list(pairs), maintain_order="left"
        )
        unknown = rows.height - found[ROW].n_unique()
        text = "labels: rows for a reviewer and product with no review, not used: {}."
        reader.summary.rule("unknown_review_labels", unknown, text)
        _store(tables, table, "review", found.select("review_id", "label", ROW))
    elif named:
        _merge(tables, table, named[0], values.ids(table[named[0]]), label=labels)
    elif "id" in table:
        ids = values.ids(table["id"])
        kind = reader.options.implied("labels_by") or _labelled_kind(table, ids, reviews)
        reader.summary.note(f"labels: the ids are those of {kind}s.")
        _merge(tables, table, kind, ids, label=labels)
    else:
        raise InputError(
            f"{table.origin.name} has no column of {wanted or 'review or reviewer'} ids. Name it "
            "with --column labels.review=NAME or --column labels.reviewer=NAME."
        )


def _labelled_kind(table: Table, ids: pl.Series, reviews: pl.DataFrame) -> str:
    kinds = [it for it in ("review", "reviewer") if ids.is_in(reviews[f"{it}_id"].implode()).any()]
    if len(kinds) == 2:
        raise InputError(
            f"{table.origin.name}: its ids match both reviews and reviewers. Say which it labels: "
            "--labels-by review or --labels-by reviewer."
        )
    return kinds[0] if kinds else "review"


def _merge(tables: Tables, table: Table, kind: str, ids: pl.Series, **value: pl.Series) -> None:
    _store(
        tables, table, kind, with_rows({f"{kind}_id": ids, **value}).select(pl.exclude(ROW), ROW)
    )


def _store(tables: Tables, table: Table, kind: str, rows: pl.DataFrame) -> None:
    """`rows` hold an id, a value and their place. They replace what an earlier table said."""
    origin, (key, value, _) = table.origin, rows.columns
    rows = one_per_id(rows.drop_nulls(value), key, origin).drop(ROW)
    if rows.is_empty():
        origin.summary.warnings.append(f"The {origin.kind} table holds no {value}.")
        return
    used = tables["reviews"][key]
    unknown = rows.filter(~rows[key].is_in(used.implode()))
    if unknown.height == rows.height:
        raise InputError(
            f"{origin.name}: none of its ids is a {kind} in the reviews. It has ids such as "
            f"{quoted(rows[key][0])}, and the reviews such as {quoted(used[0])}. Check that the "
            "tables belong together and spell their ids alike."
        )
    examples = listed(unknown[key].head(3).to_list())
    text = (
        f"{origin.kind}: {value}s for ids that are no {kind}, not used: {{}}, such as {examples}."
    )
    origin.summary.rule(f"unknown_{kind}_{value}s", unknown.height, text)

    name = f"{kind}s" if value == "prior" else f"{kind}labels"
    if name in tables:
        both = tables[name].join(rows, on=key)
        text = f"{origin.kind}: {value}s that replace an earlier, different one: {{}}."
        origin.summary.rule(f"replaced_{value}s", (both[:, 1] != both[:, 2]).sum(), text)
        rows = in_node_order(pl.concat([tables[name].join(rows, on=key, how="anti"), rows]), key)
    tables[name] = rows
