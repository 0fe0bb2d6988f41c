"""An audit's report without its rows, as the files that a user downloads."""

import json
import os
from collections.abc import Callable
from pathlib import Path

from graphexp.common.answers import to_dict
from graphexp.common.durable import replacing, writing_to
from graphexp.v1 import audit_pb2 as pb


def report_json(report: pb.AuditReport) -> str:
    return json.dumps(to_dict(report), indent=1) + "\n"


def report_page(report: pb.AuditReport) -> str:
    # Only writing needs the template engine, so reading an audit does not load it.
    from graphexp.outputs.pages.render import audit_page

    return audit_page(report)


REPORT_FORMS: dict[str, Callable[[pb.AuditReport], str]] = {
    "html": report_page,
    "json": report_json,
}
"""By the extension of their files."""


def download_name(audit_id: str, extension: str) -> str:
    return f"audit-{audit_id}.{extension}"


def save_report(audit_id: str, report: pb.AuditReport, out: str | os.PathLike[str]) -> list[Path]:
    """Writes the report in each form into the folder `out`, and returns the files."""
    paths = []
    with writing_to(out) as folder:
        folder.mkdir(parents=True, exist_ok=True)
        for extension, text_of in REPORT_FORMS.items():
            paths.append(folder / download_name(audit_id, extension))
            with replacing(paths[-1]) as draft:
                draft.write_text(text_of(report), encoding="utf-8")
    return paths
