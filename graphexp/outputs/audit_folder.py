"""An audit's folder: report.json, reviews.parquet and report.html. See docs/formats.md."""

import json
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import polars as pl
from google.protobuf import json_format

from graphexp.common.answers import to_dict
from graphexp.common.durable import replacing, writing_to
from graphexp.common.versions import AUDIT_FORMAT_VERSION
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

REPORT_FILE = "report.json"
ROWS_FILE = "reviews.parquet"
PAGE_FILE = "report.html"

_VERSION_KEY = "graphexp.format_version"  # This key is in the Parquet file's metadata.
# An apostrophe at the start is escaped too, so that a reader can always strip the first one.
_FORMULA_START = r"^([\t\r\n']|\s*[=+\-@])"

PathLike = str | os.PathLike[str]


class StoredAudit(NamedTuple):
    """An audit as read from its folder: the report, and one row per target."""

    report: pb.AuditReport
    rows: pl.DataFrame


def prepare_outputs(out: PathLike | None, csv: PathLike | None) -> None:
    """Checks that `save_audit` could write to these places, so that a failure precedes the search.

    Args:
        out: The audit's folder, if there is to be one. It is created.
        csv: The CSV file, if there is to be one. Its folder is created.
    """
    if out is not None:
        _make_writable_folder(out)
    if csv is not None:
        _make_writable_folder(Path(csv).parent)
    if out is not None:
        rows_path = Path(out, ROWS_FILE)
        if rows_path.exists() and not _written_by_an_audit(rows_path):
            raise InputError(
                f"{rows_path} was not written by an audit, and would be replaced. "
                "Give another folder."
            )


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
) -> None:
    """Writes an audit. The files of an earlier one stay whole until all the new ones are written.

    Args:
        report: The audit's report.
        parts: Its rows, as one or more tables in order.
        out: The folder for the report, the rows and the page, or None to write none.
        csv: The file for the rows as CSV, or None to write none.
    """
    # Only writing needs the template engine, so reading an audit does not load it.
    from graphexp.outputs.pages.render import audit_page

    rows = pl.concat(parts, rechunk=False)
    if out is not None:
        with (
            writing_to(out) as folder,
            replacing(folder / REPORT_FILE) as report_draft,
            replacing(folder / ROWS_FILE) as rows_draft,
            replacing(folder / PAGE_FILE) as page_draft,
        ):
            rows.write_parquet(rows_draft, metadata={_VERSION_KEY: str(AUDIT_FORMAT_VERSION)})
            report_draft.write_text(json.dumps(to_dict(report), indent=1) + "\n", encoding="utf-8")
            page_draft.write_text(audit_page(report), encoding="utf-8")
    if csv is not None:
        with writing_to(csv) as path, replacing(path) as draft:
            # Excel reads UTF-8 only after a byte-order mark. That mark trips plainer readers, so
            # it is left out where it makes no difference.
            for_spreadsheets(rows).write_csv(draft, include_bom=not _is_ascii(rows))


def for_spreadsheets(rows: pl.DataFrame) -> pl.DataFrame:
    """Turns trees into JSON, and puts an apostrophe before text that would run as a formula."""
    nodes = pl.col("tree").list.eval(pl.element().struct.json_encode()).list.join(",")
    escaped = pl.col(pl.String).str.replace(_FORMULA_START, "'$1")
    return rows.with_columns(escaped, tree=pl.format("[{}]", nodes))


def _is_ascii(rows: pl.DataFrame) -> bool:
    has_other_text = pl.col(pl.String).str.contains(r"[^\x00-\x7f]").any()
    return not any(rows.select(has_other_text).row(0))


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
