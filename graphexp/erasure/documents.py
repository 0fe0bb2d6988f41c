"""Sweeps audits' reports, labelling samples and dismissals. All that is of others stays."""

from collections.abc import Callable, Collection
from copy import deepcopy
from dataclasses import replace
from typing import Any

from graphexp.engine.audit.grouping.dimensions import text_of_name
from graphexp.engine.campaigns.dismissals import Dismissals
from graphexp.engine.snapshot.erased import ERASED, Erased
from graphexp.engine.snapshot.store import REPORTS_FOLDER
from graphexp.errors import quoted
from graphexp.runtime.job_queue.audits.audit_reports import Reports
from graphexp.runtime.labelling.sample_store import SampleStore
from graphexp.storage import Location
from graphexp.storage.documents import Document

Cells = Collection[tuple[str, str]]
"""As in `Found`."""

_OWNERS_OF_TERMS = {"reviewer_prior": "reviewer", "reviewer_history": "reviewer"}
_LOST_REASON = "The reason for this verdict named an account that has since been erased."


def sweep_documents(root: Location, reports: Reports, erased: Erased, cells: Cells) -> None:
    """`reports` may be outside the store. Those inside are swept too, in every namespace."""
    for each in (reports, *Reports.all_below(root / REPORTS_FOLDER)):
        each.edit_reports(lambda report: report_without(report, erased, cells))
    SampleStore(root).forget(erased)
    Dismissals(root).edit_each(
        lambda each: replace(each, reason=erased.reason_without_ids(each.reason))
    )


def report_without(report: Document, erased: Erased, cells: Cells = ()) -> Document:
    """Return an `AuditReport`'s JSON without the erased reviews' cases, and without any such id."""
    report = erased.out_of_notes(deepcopy(report))  # It has its snapshot's settings.
    cases = report.get("worst_cases", [])
    cases[:] = [
        each for each in cases if not erased.has("review", each["explanation"]["target_id"])
    ]
    for case in cases:
        _drop_decisions(case["explanation"], erased)
        for details in case.get("reviews", ()):
            if erased.has("review", details["review_id"]):
                details.clear()
                details["review_id"] = ERASED
    _blank_nodes(report, erased, "review")
    kinds = "review", "reviewer", *report.get("snapshot", {}).get("links", ())

    def is_theirs(column: str, value: str) -> bool:
        kind = column.removesuffix("_id")
        is_id = kind in kinds and kind != column and erased.has(kind, value)
        return is_id or (column, value) in cells

    for column, value in _blank_groups(report, is_theirs):
        report["findings"] = [
            each.replace(quoted(value), quoted(ERASED)) if column in each else each
            for each in report["findings"]
        ]
    return report


def _drop_decisions(explanation: Document, erased: Erased) -> None:
    """An explanation's reason may quote any of its decisions."""
    before = explanation.get("standings", [])
    kept = [deepcopy(each) for each in before if not erased.has(each["kind"], each["id"])]
    for standing in kept:
        standing["related"] = [
            each for each in standing["related"] if not erased.has(each["kind"], each["target_id"])
        ]
        for decision in (standing.get("decision"), *standing["related"]):
            if decision:
                decision["reason"] = erased.reason_without_ids(decision["reason"])
    if kept != before:
        explanation.update(standings=kept, reason=_LOST_REASON)


def _blank_nodes(part: Any, erased: Erased, owner: str) -> None:
    """Wherever a `kind` stands beside an `id`. A term for a prior has the kind of its `owner`."""
    if isinstance(part, list):
        for each in part:
            _blank_nodes(each, erased, owner)
    elif isinstance(part, dict):
        if part.get("id") and "kind" in part:
            kind = owner if part["kind"] == "prior" else part["kind"]
            owner = _OWNERS_OF_TERMS.get(kind, kind)
            if erased.has(owner, part["id"]):
                part["id"] = ERASED
        _blank_nodes(list(part.values()), erased, owner)


def _blank_groups(part: Any, is_theirs: Callable[[str, str], bool], column: str = "") -> Cells:
    """Rename the groups and conditions that stand for such an account. Returns those."""
    renamed = set()
    if isinstance(part, dict):
        column = part.get("column", column)
        for field in ("name", "value") if column else ():
            value = text_of_name(str(part.get(field, "")))
            if is_theirs(column, value):
                renamed.add((column, value))
                part[field] = ERASED
        part = list(part.values())
    for each in part if isinstance(part, list) else ():
        renamed.update(_blank_groups(each, is_theirs, column))
    return renamed
