"""Lets a row with an unreadable cell fail alone, where a build would stop."""

from collections.abc import Callable
from typing import TypeVar

import polars as pl

from graphexp.errors import InputError
from graphexp.inputs.events.event_table import RejectedRow
from graphexp.inputs.tables import values
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import BadCellsError, Table

Parsed = TypeVar("Parsed")


def parse_good_rows(
    table: Table, parse: Callable[[Table], Parsed], rejected: list[RejectedRow]
) -> Parsed:
    """Parse the table without the rows that have a bad cell, and add those to `rejected`.

    Raises:
        InputError: A column is ambiguous, or most of its cells are bad.
    """
    while True:
        # Only the attempt that succeeds may leave notes, or they would be counted again.
        attempt_summary = Summary()
        try:
            parsed = parse(table.with_summary(attempt_summary))
        except BadCellsError as error:
            _refuse_if_most_are_bad(error)
            rejected += _rejected_rows(table, error)
            table = table.filter(pl.repeat(True, len(table), eager=True).scatter(error.rows, False))
        else:
            table.origin.summary.add(attempt_summary)
            return parsed


def _refuse_if_most_are_bad(error: BadCellsError) -> None:
    """Then the rest are suspect too, as the priors 0 and 1 are in a column of percentages."""
    cells = error.column.cells
    bad_count = cells.gather(error.rows).count()  # An empty cell says nothing about the others.
    if bad_count > 1 and 2 * bad_count > cells.count():
        raise InputError(f"{error} As that is most of the column, nothing was sent.")


def _rejected_rows(table: Table, error: BadCellsError) -> list[RejectedRow]:
    origin = table.origin
    ids = values.as_text(table["review"]) if "review" in table else None
    rejected = []
    for row in error.rows:
        review_id = "" if ids is None else ids[row] or ""
        reason = "In " + error.column.describe_fault(row, error.problem)
        rejected.append(RejectedRow(*origin.locate(row), review_id, reason))
    return rejected
