"""A table of what the team's own detectors say of reviews, for a build or as events."""

import polars as pl

from graphexp.common.detectors import MAX_SCORED_DETECTORS, OWN, scored_detector_name
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns.numbering import with_row_numbers
from graphexp.inputs.building.columns.repeated_ids import one_per_id
from graphexp.inputs.tables import spam_columns, spilling, values
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.schemas import SCORES
from graphexp.inputs.tables.table import Column, Origin, Table


def read_score_table(reader: Reader, source: TableSource, detector: str | None) -> Table:
    """`detector` names that of all the rows, if no column does."""
    table = reader.read(source, SCORES)
    name = table.origin.name
    if "score" not in table and "flagged" not in table:
        others = f"; its other columns are {quoted_names(list(table.others))}"
        raise InputError(
            f"{name} has no score column and no flagged column{others if table.others else ''}. "
            "Name one with --column scores.score=NAME or --column scores.flagged=NAME."
        )
    if "detector" not in table and detector is None:
        raise InputError(
            f"{name} does not say whose scores it has. Name the detector with --scores-of NAME, or "
            "its column with --column scores.detector=NAME."
        )
    if "detector" in table and detector is not None:
        raise InputError(
            f"{name} names its detectors in the column {quoted(table['detector'].name)}. Leave out "
            "--scores-of, or ignore the column with --column scores.detector= (nothing after the "
            "equals sign)."
        )
    reader.note_unused_columns(table)
    return table


def score_rows(table: Table, detector: str | None) -> pl.DataFrame:
    """Return a `ROW`, a `score` and a `flagged` for each `review_id` and `detector`."""
    blank = pl.repeat(None, len(table), eager=True)
    scores = values.numbers(table["score"]) if "score" in table else blank
    flags = spam_columns.verdicts(table["flagged"]) if "flagged" in table else blank
    rows = with_row_numbers(
        {
            "review_id": values.ids(table["review"]),
            "detector": _detectors(table, detector),
            "score": scores.cast(pl.Float64),
            "flagged": flags.cast(pl.Boolean),
        }
    )
    names = rows["detector"].unique().sort().to_list()
    remedy = "Check the names, or give one for all: --column scores.detector= --scores-of NAME."
    check_detector_count(names, table.origin.name, remedy)
    parts = [
        _of_one(name, spilling.keep(rows, rows["detector"] == name), table.origin) for name in names
    ]
    return spilling.stack([rows.clear(), *parts])


def check_detector_count(names: list[str], where: str, remedy: str) -> None:
    if len(others := [name for name in names if name != OWN]) > MAX_SCORED_DETECTORS:
        raise InputError(
            f"{where} has scores from {len(others):,} detectors, past the limit of "
            f"{MAX_SCORED_DETECTORS}: {quoted_names(others, 5)}. {remedy}"
        )


def _detectors(table: Table, detector: str | None) -> pl.Series:
    if detector is not None:
        return pl.repeat(scored_detector_name(detector, "--scores-of"), len(table), eager=True)
    column = table["detector"]
    names = values.given_ids(column)
    column.refuse_where(names.is_null(), "does not say whose score this is. Fill it in.")
    # Among more names than these, the limit is passed whatever the others are.
    for name in names.unique().sort().head(MAX_SCORED_DETECTORS + 2):
        _check_name(name, names, column)
    return names


def _check_name(name: str, names: pl.Series, column: Column) -> None:
    try:
        scored_detector_name(name)
    except InputError as error:
        column.refuse_where(names == name, f"cannot be used: {error}")


def _of_one(name: str, rows: pl.DataFrame, origin: Origin) -> pl.DataFrame:
    summary, subject = origin.summary, f"The detector {quoted(name)}"
    rows = rows.with_columns(spam_columns.with_blanks_passed(rows["flagged"], subject, summary))
    says_something = rows["score"].is_not_null() | rows["flagged"].is_not_null()
    text = "scores: rows with neither a score nor a flag, which leave their reviews unscored: {}."
    summary.count_rule("empty_scores", (~says_something).sum(), text)
    rows = spilling.keep(rows, says_something)
    if rows.height > 1 and rows["flagged"].sum() == rows.height:
        summary.warnings.append(
            f"{quoted(name)} flags every review in {origin.name}. One that the table lacks is "
            "unscored, so an audit cannot count it as a miss. Give the reviews that it passed too."
        )
    return one_per_id(rows, "review_id", origin)
