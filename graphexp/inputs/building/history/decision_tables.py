"""Keeps a build's table of decisions: those from files and from events, and whose they are."""

import time
from collections.abc import Iterable

import polars as pl

from graphexp.common.authors import UNNAMED, VIA
from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.decisions.table import DecisionRow, decision_frame, last_decisions
from graphexp.engine.graph.digests import id_digest, id_digests
from graphexp.engine.live.ledger import Events
from graphexp.engine.live.stored_tables import REMOVED_TABLE
from graphexp.engine.snapshot.layout import DECISIONS_TABLE, REMOVED_REVIEWS_TABLE
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.tables.summary import Summary

_TARGET = ("kind", "target")
_IS_OF_REVIEW = pl.col("kind") == "review"
_AUTHOR = pl.col("by").str.split(VIA).list.first().replace(UNNAMED, "")
"""As `author_in`: who sent a decision does not tell it from another."""


def add_decisions(tables: Tables, frame: pl.DataFrame, position: int, summary: Summary) -> None:
    """Add a file's decisions, as of a build's position.

    `frame` has their `kind`, `target_id`, `spam`, `reason`, `by`, `time` and `expires`. Times are
    Unix seconds.
    """
    blank = decision_frame([])
    rows = frame.with_columns(
        pl.col("reason", "by").cast(pl.String).fill_null(""),
        target=id_digests(frame["target_id"]),
        expired=False,
        position=position,
        account=None,
        is_unlogged=False,
        time_is_assumed=pl.col("time").is_null(),
    )
    rows = rows.select(blank.columns).cast(blank.schema)
    # A file that is given again must not undo what has been decided since.
    undated_repeats = rows.filter(pl.col("time").is_null()).join(
        tables.get(DECISIONS_TABLE, blank), [*_TARGET, "spam", "reason", _AUTHOR], how="semi"
    )
    rows = rows.join(undated_repeats, rows.columns, "anti", nulls_equal=True, maintain_order="left")
    rows = _dated(rows, tables["reviews"])
    # An assumed time must not put a withdrawal before the decision that it takes back.
    both = pl.concat([tables.get(DECISIONS_TABLE, blank), rows])
    latest = both.select(pl.col("time").max().over(_TARGET)).to_series().tail(rows.height)
    rows = rows.with_columns(
        time=latest.zip_with(rows["time_is_assumed"] & rows["time"].is_not_null(), rows["time"])
    )
    merge_decisions(tables, rows.sort("time", nulls_last=True, maintain_order=True))
    summary.counts["given decisions"] = frame.height


def merge_decisions(tables: Tables, rows: pl.DataFrame) -> None:
    """Add the rows that the table lacks. One that is older than its target's last goes before."""
    known = tables.get(DECISIONS_TABLE, rows.clear())
    same: list[str | pl.Expr] = [*_TARGET, "spam", "reason", _AUTHOR, "time"]
    new = rows.join(known, same, how="anti", nulls_equal=True, maintain_order="left")
    latest = last_decisions(known).select(*_TARGET, latest="time")
    compared = new.join(latest, _TARGET, how="left", maintain_order="left")
    is_older = (compared["time"] < compared["latest"]).fill_null(False)
    if known.height or new.height:
        tables[DECISIONS_TABLE] = pl.concat([new.filter(is_older), known, new.filter(~is_older)])


def _dated(rows: pl.DataFrame, reviews: pl.DataFrame) -> pl.DataFrame:
    """One without a time counts from a day after its review, or after its target's last one."""
    if "time" not in reviews or not rows["time"].has_nulls():
        return rows
    day_after = pl.col("time").max().dt.epoch("s").cast(pl.Float64) + SECONDS_PER_DAY
    for (kind,), undated in rows.filter(pl.col("time").is_null()).group_by("kind"):
        ids = pl.col(f"{kind}_id").alias("target_id")
        of_targets = reviews.filter(ids.is_in(undated["target_id"].implode()))
        times = of_targets.group_by(ids).agg(day_after=day_after).with_columns(kind=pl.lit(kind))
        rows = rows.join(times, ["kind", "target_id"], how="left", maintain_order="left")
        rows = rows.with_columns(pl.col("time").fill_null(pl.col("day_after"))).drop("day_after")
    return rows


def expire_decisions(tables: Tables) -> None:
    """End those that have run out by now. Only a build may ask the clock; events have their own."""
    if DECISIONS_TABLE in tables:
        has_run_out = (pl.col("expires") <= time.time()).fill_null(False)
        tables[DECISIONS_TABLE] = tables[DECISIONS_TABLE].with_columns(
            expired=pl.col("expired") | has_run_out
        )


def add_decision_events(tables: Tables, batches: Iterable[Events], after: int) -> None:
    """Continue the table with the events that follow a position."""
    rows, expiries, reinstated = [], [], {}
    for events in batches:
        for position, event in enumerate(events, after + 1):
            kind = event.WhichOneof("kind")
            if kind == "decision":
                rows.append(DecisionRow.of_event(event.decision, position))
            elif kind == "expiry":
                expiries.append((position, event.expiry.time))
            elif kind == "reinstatement":
                review_id = event.reinstatement.review_id
                reinstated[id_digest(review_id)] = review_id
        after += len(events)
    if not rows and DECISIONS_TABLE not in tables:
        return
    table = pl.concat([tables.get(DECISIONS_TABLE, decision_frame([])), decision_frame(rows)])
    if expiries:
        later = pl.DataFrame(expiries, {"position": pl.Int64, "now": pl.Float64}, orient="row")
        later = later.select("position", pl.col("now").cum_max(reverse=True))
        next_expiry = later["position"].search_sorted(table["position"])
        now = later["now"].extend_constant(None, 1).gather(next_expiry)
        table = table.with_columns(
            expired=table["expired"] | (table["expires"] <= now).fill_null(False)
        )
    ids = pl.col("target").replace_strict(reinstated, default=None, return_dtype=pl.String)
    tables[DECISIONS_TABLE] = table.with_columns(
        target_id=pl.coalesce("target_id", pl.when(_IS_OF_REVIEW).then(ids))
    )


def place_decisions(tables: Tables) -> None:
    """Give each decision on a review its account, and forget the ids of removed reviews."""
    if DECISIONS_TABLE not in tables:
        return
    table = tables[DECISIONS_TABLE]
    ids = table.filter(_IS_OF_REVIEW)["target_id"].drop_nulls()
    reviews = tables["reviews"].select("review_id", "reviewer_id")
    present = reviews.filter(pl.col("review_id").is_in(ids.implode()))
    accounts = pl.DataFrame(
        {"target": id_digests(present["review_id"]), "found": id_digests(present["reviewer_id"])}
    )
    if REMOVED_REVIEWS_TABLE in tables:
        of_removed = tables[REMOVED_REVIEWS_TABLE].select(target="_review", found="_reviewer")
        accounts = pl.concat([accounts, of_removed]).unique("target", keep="first")
    removed = tables[REMOVED_TABLE]["review"] if REMOVED_TABLE in tables else accounts["target"][:0]
    is_removed = _IS_OF_REVIEW & pl.col("target").is_in(removed.implode())
    tables[DECISIONS_TABLE] = (
        table.join(accounts, "target", how="left", maintain_order="left")
        .with_columns(
            account=pl.when(_IS_OF_REVIEW).then(pl.coalesce("found", "account")),
            target_id=pl.when(~is_removed).then("target_id"),
        )
        .drop("found")
    )


def decided_reviews(tables: Tables) -> pl.DataFrame:
    """Return each `review_id` with the `label` that its decision gives. An expired one does too."""
    last = last_decisions(tables.get(DECISIONS_TABLE, decision_frame([]))).filter(_IS_OF_REVIEW)
    return last.select(review_id="target_id", label="spam").drop_nulls()


def rename_decided(tables: Tables, old_ids: pl.Series, new_ids: pl.Series) -> None:
    """Move the decisions on some reviews to their new ids."""
    if DECISIONS_TABLE in tables:
        renamed = {
            "target": pl.col("target").replace(id_digests(old_ids), id_digests(new_ids)),
            "target_id": pl.col("target_id").replace(old_ids, new_ids),
        }
        tables[DECISIONS_TABLE] = tables[DECISIONS_TABLE].with_columns(
            pl.when(_IS_OF_REVIEW).then(new).otherwise(name).alias(name)
            for name, new in renamed.items()
        )
