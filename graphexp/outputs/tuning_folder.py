"""The folder that `graphexp tune` writes. See docs/formats.md."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from graphexp.common.durable import replacing, writing_to
from graphexp.errors import InputError
from graphexp.outputs.pages.render import tuning_page
from graphexp.outputs.tuning.report import FORMAT, GOALS, TuningReport
from graphexp.outputs.tuning.wording import HELD_OUT_FILE, WEIGHTED_LABELS_FILE

if TYPE_CHECKING:
    import polars as pl

_REPORT, _PAGE = "report.json", "report.html"
# Only the layout has line breaks: JSON writes one within text as two other characters.
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+.,\de\s]+\]")


def report_json(report: TuningReport) -> str:
    return json.dumps(asdict(report), indent=1, allow_nan=False)


def check_tuning_folder(out: str | os.PathLike[str]) -> None:
    """Makes the folder, before the search takes its time. Refuses to replace another report."""
    with writing_to(out) as folder:
        folder.mkdir(parents=True, exist_ok=True)
        report = folder / _REPORT
        if report.exists() and f'"format": "{FORMAT}"'.encode() not in report.read_bytes():
            raise InputError(
                f"{folder} holds a {_REPORT} that is not a tuning's, and would be replaced. "
                "Give another folder."
            )


def write_tuning_folder(
    out: str | os.PathLike[str],
    report: TuningReport,
    detectors: Mapping[str, dict[str, Any]],
    *,
    held_out: "pl.DataFrame",
    weighted_labels: "pl.DataFrame | None",
) -> None:
    """Replaces an earlier tuning's files, and deletes those that this one does not have."""
    texts = {f"{goal}.json": _detector_text(content) for goal, content in detectors.items()}
    texts |= {_PAGE: tuning_page(report), _REPORT: report_json(report)}
    tables = {HELD_OUT_FILE: held_out}
    if weighted_labels is not None:
        tables[WEIGHTED_LABELS_FILE] = weighted_labels
    with writing_to(out) as folder:
        with ExitStack() as drafts:  # No file is replaced before all are written.
            for name, text in texts.items():
                drafts.enter_context(replacing(folder / name)).write_text(text + "\n", "utf-8")
            for name, table in tables.items():
                table.rechunk().write_parquet(drafts.enter_context(replacing(folder / name)))
        for name in (*(f"{goal}.json" for goal in GOALS), WEIGHTED_LABELS_FILE):
            if name not in texts and name not in tables:
                (folder / name).unlink(missing_ok=True)


def _detector_text(content: dict[str, Any]) -> str:
    """Gives each field a line, and keeps a list of numbers on one."""
    indented = json.dumps(content, indent=1, allow_nan=False)
    return _LIST_OF_NUMBERS.sub(lambda found: json.dumps(json.loads(found[0])), indented)
