"""The addresses of the console's views. An id goes in the query, where any text is safe."""

from collections.abc import Sequence
from urllib.parse import quote_plus, urlencode

from starlette.datastructures import QueryParams

from graphexp.common.rating_words import date_text
from graphexp.common.times import SECONDS_PER_DAY, unix_seconds
from graphexp.engine.audit.running.selections import Arrivals
from graphexp.engine.audit.targets.outcomes import counted_by
from graphexp.engine.audit.targets.selections import Selection
from graphexp.engine.snapshot.review_lists import BY_BELIEF, ORDERS, Choice
from graphexp.errors import InputError, quoted
from graphexp.v1 import audit_pb2 as pb

_MOST_CONDITIONS = 2
_KINDS_WITH_A_PATH = ("review", "reviewer", "product", "node")


def node_url(kind: str, node_id: str) -> str:
    if kind in _KINDS_WITH_A_PATH:
        return f"/{kind}?id={quote_plus(node_id)}"
    return f"/link?{urlencode({'kind': kind, 'id': node_id})}"


def campaign_url(campaign_id: str) -> str:
    return f"/campaign?id={quote_plus(campaign_id)}"


def selection_url(
    audit_id: str,
    outcome: str,
    conditions: Sequence[pb.Condition] = (),
    **options: bool,
) -> str:
    """`outcome` may also be the name of a rate. The options are fields of `Selection`."""
    pairs = [(each.column, each.value) for each in conditions]
    return url_of_selection(audit_id, Selection(pairs, counted_by(outcome), **options))


def url_of_selection(audit_id: str, selection: Selection) -> str:
    query = [("outcome", selection.outcome)]
    for column, value in selection.conditions:
        query += [("column", column), ("value", value)]
    if selection.is_breakdown:
        query.append(("groups", "breakdown"))
    if selection.is_outside:
        query.append(("side", "outside"))
    if selection.in_campaigns:
        query.append(("in", "campaigns"))
    if selection.is_disputed:
        query.append(("only", "disputed"))
    return f"/audits/{audit_id}/reviews?{urlencode(query)}"


def arrivals_url(outcome: str = "all", degree: str = "", after: int = 0, **whose: str) -> str:
    """That of some of the running audit's reviews. `outcome` may also be the name of a rate.

    `whose` has further fields of `Arrivals`.
    """
    wanted, usual = Arrivals(counted_by(outcome), degree, after, **whose), Arrivals(outcome="")
    fields = zip(Arrivals._fields, wanted, usual, strict=True)
    query = {name: value for name, value, default in fields if value != default}
    return f"/live/reviews?{urlencode(query)}"


def order_in(query: QueryParams) -> str:
    order = query.get("order", BY_BELIEF)
    if order not in ORDERS:
        raise InputError(f"The order is {quoted(order)}; choose {', '.join(ORDERS)}.")
    return order


def choice_url(list_url: str, choice: Choice) -> str:
    """Add a choice of reviews to the address of a node's."""
    query = {
        "only": "flagged" if choice.only_flagged else None,
        "least": choice.least,
        "most": choice.most,
        "since": None if choice.since is None else date_text(choice.since * SECONDS_PER_DAY),
        "until": None if choice.until is None else date_text(choice.until * SECONDS_PER_DAY),
    }
    given = urlencode({name: value for name, value in query.items() if value is not None})
    return f"{list_url}&{given}" if given else list_url


def choice_in(query: QueryParams) -> Choice:
    def rating(name: str) -> float | None:
        try:
            return float(query[name]) if name in query else None
        except ValueError:
            raise InputError(f"{name} is {quoted(query[name])}; give a rating.") from None

    def day(name: str) -> int | None:
        return int(unix_seconds(query[name], name) // SECONDS_PER_DAY) if name in query else None

    if query.get("only", "flagged") != "flagged":
        raise InputError(f"only is {quoted(query['only'])}; give flagged, or leave it out.")
    ratings, days = (rating("least"), rating("most")), (day("since"), day("until"))
    return Choice(order_in(query), "only" in query, *ratings, *days)


def selection_in(query: QueryParams) -> Selection:
    columns, values = query.getlist("column"), query.getlist("value")
    if len(columns) != len(values) or len(columns) > _MOST_CONDITIONS:
        raise InputError("The address needs up to two columns, each with a value. Check the link.")
    conditions = list(zip(columns, values, strict=True))
    return Selection(
        conditions,
        query.get("outcome", "all"),
        is_breakdown=query.get("groups") == "breakdown",
        is_outside=query.get("side") == "outside",
        in_campaigns=query.get("in") == "campaigns",
        is_disputed=query.get("only") == "disputed",
    )
