"""An audit's folder: report.json, reviews.parquet and report.html. See docs/formats.md."""

import json
import os
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import polars as pl
from google.protobuf import json_format

from graphexp.common.answers import to_dict
from graphexp.common.durable import replacing, writing_to
from graphexp.common.versions import AUDIT_FORMAT_VERSION
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

REPORT, ROWS, PAGE = "report.json", "reviews.parquet", "report.html"

_VERSION_KEY = "graphexp.format_version"

PathLike = str | os.PathLike[str]


class StoredAudit(NamedTuple):
    report: pb.AuditReport
    rows: pl.DataFrame


def prepare_outputs(out: PathLike | None, csv: PathLike | None) -> None:
    """Fail before the search, not after it."""
    for folder in (out, None if csv is None else Path(csv).parent):
        if folder is not None:
            with writing_to(folder) as path:
                path.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=path).close()
    if out is not None and (rows := Path(out, ROWS)).exists() and not _is_ours(rows):
        raise InputError(f"{rows} is no audit's, and would be replaced. Give another folder.")


def _is_ours(path: Path) -> bool:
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
    """Earlier files stay whole until all the new ones are written."""
    from graphexp.outputs.pages.render import audit_page

    rows = pl.concat(parts, rechunk=False)
    if out is not None:
        with writing_to(out) as folder, ExitStack() as drafts:
            paths = {
                name: drafts.enter_context(replacing(folder / name))
                for name in (REPORT, ROWS, PAGE)
            }
            rows.write_parquet(paths[ROWS], metadata={_VERSION_KEY: str(AUDIT_FORMAT_VERSION)})
            paths[REPORT].write_text(json.dumps(to_dict(report), indent=1) + "\n", encoding="utf-8")
            paths[PAGE].write_text(audit_page(report), encoding="utf-8")
    if csv is not None:
        with writing_to(csv) as path, replacing(path) as draft:
            _for_spreadsheets(rows).write_csv(draft, include_bom=not _is_ascii(rows))


def _for_spreadsheets(rows: pl.DataFrame) -> pl.DataFrame:
    """Trees as JSON, and an apostrophe before text that a spreadsheet would evaluate."""
    nodes = pl.col("tree").list.eval(pl.element().struct.json_encode()).list.join(",")
    guarded = pl.col(pl.String).str.replace(r"^([\t\r\n']|\s*[=+\-@])", "'$1")
    return rows.with_columns(guarded, tree=pl.format("[{}]", nodes))


def _is_ascii(rows: pl.DataFrame) -> bool:
    """Excel reads other text as UTF-8 only after a byte-order mark, which trips plainer readers."""
    wide = pl.col(pl.String).str.contains(r"[^\x00-\x7f]").any()
    return not any(rows.select(wide).row(0))


def open_audit(folder: PathLike) -> StoredAudit:
    """Read what `graphexp audit --out` wrote."""
    path = Path(folder)
    path = path.parent if path.name == REPORT else path
    try:
        stored = json.loads((path / REPORT).read_bytes())
        if stored["format_version"] > AUDIT_FORMAT_VERSION:
            raise InputError(f"The audit in {path} is in a newer format. Upgrade graphexp-audit.")
        report = json_format.ParseDict(stored, pb.AuditReport(), ignore_unknown_fields=True)
        with (path / ROWS).open("rb") as file:
            rows = pl.read_parquet(file)
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename}: {error.strerror}. "
            "Give a folder that `graphexp audit --out` wrote."
        ) from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, json_format.ParseError, pl.exceptions.PolarsError):
        rows, report = pl.DataFrame(), pb.AuditReport()
    if len(rows) != report.targets or "tree" not in rows.columns:
        raise InputError(f"The audit in {path} is damaged or incomplete. Run it again.")
    return StoredAudit(report, rows)
