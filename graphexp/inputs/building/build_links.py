"""Settles a build's further links, from its options and from the snapshots that it continues."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from graphexp.common.links import checked_key, key_check
from graphexp.engine.graph.shape import MAX_LINKS, REQUIRED_LINKS, can_name_further_link
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import REMOVED_REVIEWS_TABLE
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.columns.own_columns import free_name
from graphexp.inputs.building.history.earlier_build import Base
from graphexp.inputs.building.reviews.links import NO_LINKS, Links, stored_name
from graphexp.inputs.building.reviews.review_rows import in_stored_order, own_names
from graphexp.inputs.building.reviews.side_tables import Tables
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.options import ReadOptions
from graphexp.inputs.tables.reader import Reader
from graphexp.inputs.tables.schemas import REVIEWS, link_role, simplified
from graphexp.inputs.tables.summary import Summary
from graphexp.inputs.tables.table import Column, Origin, Part, Table, consecutive_lines

_MOST_KINDS = MAX_LINKS - len(REQUIRED_LINKS)
_BASE = "the base snapshot"


def choose_links(
    given: Mapping[str, str | int] | None, key: bytes | str | None, continued: Sequence[Snapshot]
) -> tuple[Links, dict[str, Any]]:
    """Return the links, and the settings that the snapshot keeps of them.

    `continued` has the live graph that the build goes into, and then its base, where there are any.
    """
    known: dict[str, str] = {}
    checks = set()
    for snapshot in continued:
        for kind, column in snapshot.link_columns.items():
            known.setdefault(kind, column)
            checks.add(snapshot.build_settings.get("link_key_check"))
    chosen = _checked_columns({} if given is None else given)
    links = Links(known, chosen, None if key is None else checked_key(key))
    if len(links.kinds) > _MOST_KINDS:
        raise InputError(f"A graph may have {_MOST_KINDS} further kinds of link; leave some out.")
    if not links.kinds:
        return NO_LINKS, {}
    if links.key is not None:
        checks.add(key_check(links.key))
    if len(checks) > 1:
        raise InputError(_describe_other_key(is_plain=None in checks))
    check = checks.pop() if checks else None
    columns = {kind: links.given.get(kind) or known.get(kind, "") for kind in links.kinds}
    settings = {"links": columns} | ({"link_key_check": check} if check else {})
    return replace(links, lacks_key=bool(check) and links.key is None), settings


def _describe_other_key(*, is_plain: bool) -> str:
    problem = (
        "are stored as they were written, and hashes would not match them. Leave out "
        "--link-key-file and GRAPHEXP_LINK_KEY_FILE"
        if is_plain
        else "are hashed with another key. Give that key with --link-key-file"
    )
    return (
        f"The links of the graph that this build adds to {problem}, or build from the whole tables "
        "into a new folder."
    )


def _checked_columns(given: Mapping[str, str | int]) -> dict[str, str]:
    if not isinstance(given, Mapping):
        raise InputError('links must give each kind its column, as in {"device": "device_id"}.')
    for kind in given:
        if not isinstance(kind, str) or not can_name_further_link(kind):
            raise InputError(
                f"--link names the kind {quoted(str(kind))}, which is taken or is not a lower-case "
                "word. Choose a name such as device or ip_address."
            )
    return {kind: "" if column is None else str(column) for kind, column in given.items()}


def base_tables_with_links(
    base: Base, links: Links, reader: Reader, *, has_reviews: bool
) -> Tables:
    """Return the base's tables, with a column for each link. `has_reviews` is of the build."""
    if base.snapshot is None:
        return {}
    stored_kinds, reviews = list(base.snapshot.link_columns), base.tables["reviews"]
    kept = _kept_names(reviews, stored_kinds)
    for kind, column in links.given.items():
        is_new = column and column != links.known.get(kind)
        if is_new and not has_reviews and not _kept_as(column, kept):
            raise InputError(
                f"The base snapshot has not kept a column {quoted(column)} for the link {kind}; it "
                f"has {quoted_names(kept) or 'none of your own'}. Name one of those, or give its "
                "reviews again with that column, in --reviews TABLE."
            )
    return with_link_columns(base, links, reader.options, reader.summary)


def with_link_columns(base: Base, links: Links, options: ReadOptions, summary: Summary) -> Tables:
    """Return the base's tables, in which present and removed reviews have a column for each link.

    One of the user's own columns that is now a link is no longer kept under its name.
    """
    tables, stored_kinds = (
        dict(base.tables),
        list(base.snapshot.link_columns if base.snapshot else ()),
    )
    for name, its_summary in (("reviews", summary), (REMOVED_REVIEWS_TABLE, Summary())):
        if name in tables:
            lines = consecutive_lines(tables[name].height)
            origin = Origin(
                _BASE, "base snapshot", (Part(_BASE, "row"),), lines, options, its_summary
            )
            tables[name] = _linked_rows(tables[name], stored_kinds, links, origin)
    return tables


def _kept_names(rows: pl.DataFrame, stored_kinds: Sequence[str]) -> list[str]:
    return [name for name in own_names(rows) if name not in map(stored_name, stored_kinds)]


def _linked_rows(
    rows: pl.DataFrame, stored_kinds: Sequence[str], links: Links, origin: Origin
) -> pl.DataFrame:
    kept = _kept_names(rows, stored_kinds)
    new_kinds = [kind for kind in links.kinds if kind not in stored_kinds]
    wanted = {kind: links.known.get(kind, "") for kind in new_kinds} | dict(links.given)
    sources = {kind: name for kind, each in wanted.items() if (name := _kept_as(each, kept))}
    if not (sources or new_kinds):
        return rows

    roles = {
        link_role(kind): Column(rows[name], quoted(name), origin, name)
        for kind, name in sources.items()
    }
    columns = links.read(Table(roles, {}, origin))
    for name in map(stored_name, stored_kinds):
        if name in rows:
            columns[name] = spilling.by_slices(pl.Series.fill_null, rows[name], columns[name])
    rows = rows.drop(set(sources.values()))
    in_the_way = (name for name in kept if name in columns and name in rows)
    rows = rows.rename({name: free_name(name, rows.columns) for name in in_the_way})
    return in_stored_order(rows.with_columns(**columns))


def _kept_as(column: str, kept: Sequence[str]) -> str | None:
    """Find the name under which a snapshot has kept a column."""
    if column in kept:
        return column
    spellings = simplified(column), simplified(free_name(column, REVIEWS.roles))
    return next((name for name in kept if column and simplified(name) in spellings), None)
