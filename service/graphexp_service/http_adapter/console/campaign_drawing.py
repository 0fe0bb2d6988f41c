"""A campaign's products, accounts and links, in three columns with lines between them.

However large it is, a column has few enough rows to read. Accounts that have the same products
and links are put together, and the least used products and links share a row.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from graphexp.common.formatting import counted, printable
from graphexp.common.terms import PRODUCT, REVIEWER
from graphexp.engine.snapshot.review_lists import ListedReview

_MOST_ACCOUNT_ROWS = 16
_MOST_OTHER_ROWS = 8
_KEPT_AT_EACH_END = 5
_ROW_HEIGHT = 24  # In pixels, as all heights here.

Key = tuple[str, str]
"""A node's kind and id."""

_OTHER_PRODUCTS: Key = (PRODUCT, "")
_OTHER_LINKS: Key = ("", "")


class Node(NamedTuple):
    kind: str
    id: str
    """Empty if it stands for several."""
    name: str
    y: float
    reviews: int

    @property
    def label(self) -> str:
        """Its name, cut to fit its box on a phone. Both ends stay, as ids often start alike."""
        name = printable(self.name)
        if self.id and len(name) > 2 * _KEPT_AT_EACH_END + 1:
            return f"{name[:_KEPT_AT_EACH_END]}…{name[-_KEPT_AT_EACH_END:]}"
        return name


class Line(NamedTuple):
    to: Node
    width: float


class Account(NamedTuple):
    node: Node
    to_products: list[Line]
    to_links: list[Line]


class Drawing(NamedTuple):
    products: list[Node]
    accounts: list[Account]
    links: list[Node]
    height: int


class _Group(NamedTuple):
    accounts: list[str]
    name: str


def drawing_of(reviews: Sequence[ListedReview]) -> Drawing:
    """Links that only one of its accounts uses are left out."""
    product_rows = _rows_of(
        Counter((PRODUCT, each.product_id) for each in reviews), _OTHER_PRODUCTS
    )
    link_uses = {(each.reviewer_id, link) for each in reviews for link in each.links.items()}
    sharing = Counter(link for _, link in sorted(link_uses))
    link_rows = _rows_of(Counter({k: n for k, n in sharing.items() if n > 1}), _OTHER_LINKS)
    row_of = product_rows | link_rows

    uses: defaultdict[str, Counter[Key]] = defaultdict(Counter)
    for review in reviews:
        keys = ((PRODUCT, review.product_id), *review.links.items())
        uses[review.reviewer_id].update({row_of[key] for key in keys if key in row_of})
    groups = _groups_of(uses)
    group_uses = [sum((uses[each] for each in group.accounts), Counter()) for group in groups]

    rows = max(len(groups), len(set(product_rows.values())), len(set(link_rows.values())))
    height = rows * _ROW_HEIGHT
    products = _column(product_rows, group_uses, height)
    links = _column(link_rows, group_uses, height)
    accounts = []
    for group, used, y in zip(groups, group_uses, _spread(len(groups), height), strict=True):
        account_id = group.accounts[0] if len(group.accounts) == 1 else ""
        node = Node(REVIEWER, account_id, group.name, y, sum(used[key] for key in products))
        accounts.append(Account(node, _lines(used, products), _lines(used, links)))
    return Drawing(list(products.values()), accounts, list(links.values()), height)


def _rows_of(counts: Counter[Key], others: Key) -> dict[Key, Key]:
    """The row of each node, which is its own or else `others`."""
    own_rows = len(counts) if len(counts) <= _MOST_OTHER_ROWS else _MOST_OTHER_ROWS - 1
    ranked = enumerate(counts.most_common())
    return {key: key if rank < own_rows else others for rank, (key, _) in ranked}


def _groups_of(uses: Mapping[str, Counter[Key]]) -> list[_Group]:
    """The rows of the accounts. Those that use the same are next to each other."""
    by_use: defaultdict[tuple[Key, ...], list[str]] = defaultdict(list)
    for account, used in uses.items():
        links_first = sorted(used, key=lambda key: (key[0] == PRODUCT, key))
        by_use[tuple(links_first)].append(account)
    commonest = sorted(by_use, key=lambda used: -len(by_use[used]))
    shown = commonest if len(by_use) <= _MOST_ACCOUNT_ROWS else commonest[: _MOST_ACCOUNT_ROWS - 1]
    rows_each = len(uses) if len(uses) <= _MOST_ACCOUNT_ROWS else _MOST_ACCOUNT_ROWS // len(shown)
    groups = []
    for accounts in (by_use[used] for used in sorted(shown)):
        named = accounts if len(accounts) <= rows_each else accounts[: rows_each - 1]
        groups += [_Group([account], account) for account in named]
        if rest := accounts[len(named) :]:
            groups.append(_Group(rest, f"{len(rest):,} {'more' if named else 'accounts'}"))
    if rest := [account for used in commonest[len(shown) :] for account in by_use[used]]:
        groups.append(_Group(rest, counted(len(rest), "other")))
    return groups


def _column(
    row_of: Mapping[Key, Key], group_uses: Sequence[Counter[Key]], height: int
) -> dict[Key, Node]:
    """Each row is near the accounts that use it, so that few lines cross."""
    members = Counter(row_of.values())

    def place(key: Key) -> tuple[bool, float]:
        return not key[1], fmean(row for row, used in enumerate(group_uses) if used[key])

    nodes = {}
    for key, y in zip(sorted(members, key=place), _spread(len(members), height), strict=True):
        kind, node_id = key
        name = node_id or counted(members[key], "other")
        nodes[key] = Node(kind, node_id, name, y, sum(used[key] for used in group_uses))
    return nodes


def _spread(count: int, height: int) -> list[float]:
    return [round(height * (row + 0.5) / count, 1) for row in range(count)]


def _lines(used: Counter[Key], nodes: Mapping[Key, Node]) -> list[Line]:
    """A line's width grows with the number of reviews that it stands for."""
    return [
        Line(node, round(1 + math.log(used[key], 3), 1)) for key, node in nodes.items() if used[key]
    ]
