"""The addresses of the console's views. An id goes in the query, where any text is safe."""

from collections.abc import Sequence
from urllib.parse import quote_plus, urlencode

from starlette.datastructures import QueryParams

from graphexp.engine.audit.targets.selections import OUTCOMES, Selection
from graphexp.errors import InputError
from graphexp.v1 import audit_pb2 as pb

_MOST_CONDITIONS = 2
_KINDS_WITH_A_PATH = ("review", "reviewer", "product", "node")


def node_url(kind: str, node_id: str) -> str:
    if kind in _KINDS_WITH_A_PATH:
        return f"/{kind}?id={quote_plus(node_id)}"
    return f"/link?{urlencode({'kind': kind, 'id': node_id})}"


def selection_url(
    audit_id: str,
    outcome: str,
    conditions: Sequence[pb.Condition] = (),
    *,
    is_breakdown: bool = False,
) -> str:
    """Empty if there is no such view."""
    if outcome not in OUTCOMES:
        return ""
    pairs = [(each.column, each.value) for each in conditions]
    return url_of_selection(audit_id, Selection(pairs, outcome, is_breakdown))


def url_of_selection(audit_id: str, selection: Selection) -> str:
    query = [("outcome", selection.outcome)]
    for column, value in selection.conditions:
        query += [("column", column), ("value", value)]
    if selection.is_breakdown:
        query.append(("groups", "breakdown"))
    return f"/audits/{audit_id}/reviews?{urlencode(query)}"


def selection_in(query: QueryParams) -> Selection:
    columns, values = query.getlist("column"), query.getlist("value")
    if len(columns) != len(values) or len(columns) > _MOST_CONDITIONS:
        raise InputError("The address needs up to two columns, each with a value. Check the link.")
    conditions = list(zip(columns, values, strict=True))
    return Selection(conditions, query.get("outcome", "all"), query.get("groups") == "breakdown")
