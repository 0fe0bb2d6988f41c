"""Groups the audited reviews by the number of accounts on each of their further links."""

import polars as pl

from graphexp.common.terms import link_accounts_column
from graphexp.engine.audit.grouping.dimensions import NO_LINK_GROUP, Dimension, by_degree
from graphexp.engine.audit.targets.plan import Plan
from graphexp.engine.audit.targets.target_columns import stored_parts
from graphexp.engine.graph import scratch
from graphexp.engine.graph.digests import id_digests
from graphexp.engine.snapshot.layout import LINK_USES_TABLE, removed_link_column

_STARTS = (0, 1, 2, 6, 21, 101)


def by_link_accounts(plan: Plan, kind: str) -> Dimension:
    """Accounts whose reviews were removed count too, or a ring would shrink as it is caught."""
    with plan.snapshot.files.reader(f"{LINK_USES_TABLE}.parquet") as file:
        counts = pl.scan_parquet(file).filter(kind=kind).group_by("link").len().collect()

    def accounts_on(links: pl.Series) -> pl.Series:
        return links.replace_strict(counts["link"], counts["len"], default=0)

    accounts, filled = scratch.zeros(len(plan.targets) + len(plan.removed), "uint32"), 0
    for ids in stored_parts(plan, f"{kind}_id"):
        of_part = accounts[filled : filled + len(ids)]
        digests = pl.Series(id_digests(ids.drop_nulls()))
        of_part[ids.is_not_null().to_numpy()] = accounts_on(digests).to_numpy()
        filled += len(ids)
    if removed_link_column(kind) in plan.removed:  # The link's id may have been forgotten.
        links = plan.removed[removed_link_column(kind)]
        of_removed, is_known = accounts[len(plan.targets) :], links.is_not_null().to_numpy()
        of_removed[is_known] = accounts_on(links.drop_nulls()).to_numpy()
    dimension = by_degree(link_accounts_column(kind), accounts, _STARTS)
    return dimension._replace(names=[NO_LINK_GROUP, *dimension.names[1:]])
