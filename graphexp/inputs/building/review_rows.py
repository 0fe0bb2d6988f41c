"""The review table as the snapshot keeps it: typed, one row a review, in node order."""

import polars as pl
import xxhash

from graphexp.errors import InputError
from graphexp.inputs.building.numbering import ROW, one_per_id, with_rows
from graphexp.inputs.building.own_columns import own_columns
from graphexp.inputs.tables import dates, values
from graphexp.inputs.tables.schemas import simplified
from graphexp.inputs.tables.table import Table

_OPTIONAL = {
    "rating": ("rating", values.numbers),
    "time": ("time", dates.times),
    "prior": ("_prior", values.probabilities),
    "label": ("_label", values.labels),
    "flagged": ("_flagged", values.flags),
}
_COLUMNS = ["review_id", "reviewer_id", "product_id", *(name for name, _ in _OPTIONAL.values())]
_HASH_BATCH = 1 << 18


def review_rows(table: Table, earlier: pl.DataFrame | None) -> pl.DataFrame:
    """The table's reviews, together with those of an earlier snapshot."""
    origin = table.origin
    if not len(table) and earlier is None:
        raise InputError(f"{origin.name} has no reviews below its header; export it again.")
    _refuse_lone_score(table)
    columns = {f"{role}_id": values.ids(table[role]) for role in ("reviewer", "product")}
    for role, (name, parse) in _OPTIONAL.items():
        if role in table and (parsed := parse(table[role])).count():
            columns[name] = parsed
    if "_prior" in columns and not {"rating", "time"} & columns.keys():
        problem = "is no prior, and there is no rating or date to compute one from. Fill it in."
        table["prior"].refuse(columns["_prior"].is_null(), problem)
    frame = with_rows(columns | own_columns(table, reserved=[*_COLUMNS, ROW]))
    frame = one_per_id(_with_review_ids(frame, table), "review_id", origin)

    if earlier is not None:
        shared = [name for name in earlier.columns if name in frame.columns]
        frame = pl.concat([earlier, frame], how="diagonal_relaxed")
        frame = one_per_id(frame, "review_id", origin, compare=shared)
        if not {"rating", "time"} & {*frame.columns} and _has_gaps(frame, "_prior"):
            raise InputError(
                f"{origin.name} and the base snapshot must both have a prior column, since there "
                "is no rating or date to compute priors from. Check --column prior=NAME."
            )
        origin.summary.counts["added reviews"] = frame.height - earlier.height
    own = sorted(set(frame.columns) - {*_COLUMNS, ROW})
    return frame.select(pl.selectors.by_name(_COLUMNS + own, require_all=False))


def _has_gaps(frame: pl.DataFrame, name: str) -> bool:
    return name in frame and frame[name].has_nulls()


def _refuse_lone_score(table: Table) -> None:
    scores = [it for name, it in table.others.items() if simplified(name) == "score"]
    settled = {"rating", "prior"} & {*table.roles, *table.origin.options.columns}
    if scores and not settled:
        raise InputError(
            f"{table.origin.name}: the column {scores[0].heading} could be the rating or the spam "
            "prior. Say which with --column rating=score or --column prior=score, or neither with "
            "--column rating=."
        )


def _with_review_ids(frame: pl.DataFrame, table: Table) -> pl.DataFrame:
    if "review" in table:
        frame = frame.with_columns(review_id=values.ids(table["review"], required=False))
        lacking = frame["review_id"].is_null()
        if not lacking.any():
            return frame
        frame = pl.concat([frame.filter(~lacking), _with_derived_ids(frame.filter(lacking))])
        count = int(lacking.sum())
    else:
        frame, count = _with_derived_ids(frame), frame.height
    text = "reviews: ids derived from the content of their rows: {}."
    table.origin.summary.rule("derived_review_ids", count, text)
    return frame


def _with_derived_ids(frame: pl.DataFrame) -> pl.DataFrame:
    """An id depends on its own row only, so it outlasts reordering and additions.

    Snapshots and users' records hold these ids: the recipe must never change.
    """

    def known(name: str, value: pl.Expr) -> pl.Expr:
        return value.cast(pl.Int64, strict=False) if name in frame else pl.lit(None, pl.Int64)

    rating = known("rating", (pl.col("rating") * 1e6).round())
    time = known("time", pl.col("time").dt.epoch("us"))
    # Without a time, only the prior can tell a reviewer's second review from the first.
    prior = pl.when(time.is_null()).then(known("_prior", (pl.col("_prior") * 1e15).round()))
    parts = (part.cast(pl.String).fill_null("") for part in (rating, time, prior))
    key = pl.concat_str("reviewer_id", "product_id", *parts, separator="\0").cast(pl.Binary)
    digests = [
        pl.Series(list(map(xxhash.xxh3_64_digest, keys.select(key).to_series().to_list())))
        for keys in frame.iter_slices(_HASH_BATCH)
    ] or [pl.Series(dtype=pl.Binary)]
    frame = frame.with_columns(review_id=pl.concat(digests).bin.encode("hex"))
    hashes = pl.concat(digests).bin.reinterpret(dtype=pl.UInt64)
    ordered = hashes.sort()
    twinned = hashes.is_in(ordered.filter(ordered == ordered.shift()).implode())
    if not twinned.any():
        return frame
    # Twins are numbered by the rest of their content, which row order cannot change either.
    twins = frame.filter(twinned).sort(sorted(set(frame.columns) - {ROW}))
    number = pl.int_range(1, pl.len() + 1).over("review_id")
    numbered = pl.when(number > 1).then(pl.format("{}-{}", "review_id", number))
    twins = twins.with_columns(review_id=numbered.otherwise("review_id"))
    return pl.concat([frame.filter(~twinned), twins])
