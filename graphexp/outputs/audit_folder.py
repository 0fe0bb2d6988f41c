"""An audit's folder: report.json, reviews.parquet and report.html. See docs/formats.md."""

import json
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import polars as pl
from google.protobuf import json_format

from graphexp.common.durable import replacing, writing_to
from graphexp.common.versions import AUDIT_FORMAT_VERSION
from graphexp.errors import InputError
from graphexp.outputs.report_files import report_json, report_page
from graphexp.outputs.row_files import CsvRows, ParquetRows
from graphexp.outputs.workbooks import XlsxRows, check_fits_a_sheet
from graphexp.v1 import audit_pb2 as pb

REPORT_FILE = "report.json"
ROWS_FILE = "reviews.parquet"
PAGE_FILE = "report.html"

_VERSION_KEY = "graphexp.format_version"  # This key is in the Parquet file's metadata.

PathLike = str | os.PathLike[str]


class StoredAudit(NamedTuple):
    """An audit as read from its folder: the report, and one row per target."""

    report: pb.AuditReport
    rows: pl.DataFrame


def prepare_outputs(
    out: PathLike | None, csv: PathLike | None, xlsx: PathLike | None = None
) -> None:
    """Checks that `save_audit` could write to these places, so that a failure precedes the search.

    Args:
        out: The audit's folder, if there is to be one. It is created.
        csv: The CSV file, if there is to be one. Its folder is created.
        xlsx: The same for the xlsx file.
    """
    if out is not None:
        _make_writable_folder(out)
    for file in (csv, xlsx):
        if file is not None:
            _make_writable_folder(Path(file).parent)
    if out is not None:
        rows_path = Path(out, ROWS_FILE)
        if rows_path.exists() and not _written_by_an_audit(rows_path):
            raise InputError(
                f"{rows_path} was not written by an audit, and would be replaced. "
                "Give another folder."
            )


def check_row_count(count: int, xlsx: PathLike | None) -> None:
    if xlsx is not None:
        check_fits_a_sheet(count, "Write CSV instead, or audit fewer, such as only the flagged.")


def _make_writable_folder(folder: PathLike) -> None:
    with writing_to(folder) as path:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()


def _written_by_an_audit(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _VERSION_KEY in pl.read_parquet_metadata(file)
    except (OSError, pl.exceptions.PolarsError):
        return False


def save_audit(
    report: pb.AuditReport,
    parts: Iterable[pl.DataFrame],
    out: PathLike | None,
    csv: PathLike | None,
    xlsx: PathLike | None = None,
) -> None:
    """Writes an audit. The files of an earlier one stay whole until all the new ones are written.

    Args:
        report: The audit's report.
        parts: Its rows, as one or more tables in order. Each is written before the next is taken.
        out: The folder for the report, the rows and the page, or None to write none.
        csv: The file for the rows as CSV, or None to write none.
        xlsx: The same for a workbook. Only these two get the columns after `tree`.
    """
    remaining = iter(parts)
    first_part = next(remaining)
    # Files are closed before any draft takes its place, since closing one can still fail.
    with ExitStack() as drafts, ExitStack() as open_files:
        writers = []
        if out is not None:
            folder = drafts.enter_context(writing_to(out))
            report_draft, rows_draft, page_draft = (
                drafts.enter_context(replacing(folder / name))
                for name in (REPORT_FILE, ROWS_FILE, PAGE_FILE)
            )
            report_draft.write_text(report_json(report), encoding="utf-8")
            page_draft.write_text(report_page(report), encoding="utf-8")
            metadata = {_VERSION_KEY: str(AUDIT_FORMAT_VERSION)}
            columns = first_part.columns[: first_part.columns.index("tree") + 1]
            parquet = ParquetRows(rows_draft, first_part.select(columns).schema, metadata)
            writers.append(open_files.enter_context(_writing_rows(parquet, out)))
        for file, form in ((csv, CsvRows), (xlsx, XlsxRows)):
            if file is not None:
                draft = drafts.enter_context(replacing(drafts.enter_context(writing_to(file))))
                writers.append(open_files.enter_context(_writing_rows(form(draft), file)))
        for part in chain([first_part], remaining):
            for write in writers:
                write(part)


@contextmanager
def _writing_rows(
    file: ParquetRows | CsvRows | XlsxRows, place: PathLike
) -> Iterator[Callable[[pl.DataFrame], None]]:
    """Gives a function that writes a part, and closes the file. An error names this `place`."""

    def write(part: pl.DataFrame) -> None:
        with writing_to(place):
            file.write(part)

    try:
        yield write
    finally:
        with writing_to(place):
            file.close()


def open_audit(folder: PathLike) -> StoredAudit:
    """Read an audit that `graphexp audit --out` or `run_audit(out=...)` wrote.

    Args:
        folder: The audit's folder, or the report.json in it.

    Returns:
        A named tuple of the `report` and the `rows`. The rows are a polars frame with the columns
        that docs/formats.md lists.

    Raises:
        InputError: The audit is missing, damaged, incomplete or in a newer format.
    """
    path = Path(folder)
    if path.name == REPORT_FILE:
        path = path.parent
    damaged = f"The audit in {path} is damaged or incomplete. Run it again."
    try:
        stored = json.loads((path / REPORT_FILE).read_bytes())
        if stored["format_version"] > AUDIT_FORMAT_VERSION:
            raise InputError(f"The audit in {path} is in a newer format. Upgrade graphexp-audit.")
        report = json_format.ParseDict(stored, pb.AuditReport(), ignore_unknown_fields=True)
        with (path / ROWS_FILE).open("rb") as file:
            rows = pl.read_parquet(file)
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename}: {error.strerror}. "
            "Give a folder that `graphexp audit --out` wrote."
        ) from None
    except InputError:
        raise  # It is a ValueError too, but has its own message.
    except (ValueError, KeyError, TypeError, json_format.ParseError, pl.exceptions.PolarsError):
        raise InputError(damaged) from None
    if len(rows) != report.targets or "tree" not in rows.columns:
        raise InputError(damaged)
    return StoredAudit(report, rows)
