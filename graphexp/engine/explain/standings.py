"""The fields of an explanation that come from decisions and from the use of links."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from graphexp.engine.decisions.standings import Standings
from graphexp.engine.explain import mentions
from graphexp.engine.explain.encoding.appended import decided_verdict_field
from graphexp.engine.explain.encoding.descriptions import NodeDescriptions
from graphexp.engine.explain.mentions import Mention, mentions_in
from graphexp.engine.explain.reasons import OwnStandings
from graphexp.engine.graph.arrays import Ints
from graphexp.engine.graph.shape import PRODUCT, REVIEW
from graphexp.engine.graph.view import Graph
from graphexp.engine.search.trees.rows import Trees
from graphexp.engine.search.trees.settings import Settings
from graphexp.v1 import audit_pb2 as pb

_MOST_KEPT = 1 << 16


class _Described(NamedTuple):
    fields: bytes
    telling: pb.Standing | None
    """The standing, if the target's reason may have to name it."""


_UNDESCRIBED = _Described(b"", None)


class StandingFields:
    """It keeps what it has written, and so is valid only while the graph stays as it is."""

    def __init__(
        self, standings: Standings, kinds: tuple[str, ...], id_of: Callable[[int], str]
    ) -> None:
        self._standings, self._kinds, self._id_of = standings, kinds, id_of
        self._kept: dict[tuple[int, ...], _Described] = {}

    def of(
        self,
        graph: Graph,
        descriptions: NodeDescriptions,
        results: Trees,
        senders: Ints,
        settings: Settings,
    ) -> tuple[list[bytes], list[OwnStandings]]:
        """Return for each target the serialised fields, and the standings for its reason."""
        found, offsets = mentions_in(graph, descriptions, results, senders, settings)
        kept, described = self._kept, []
        if len(kept) > _MOST_KEPT:
            kept.clear()
        for row in found.tolist():
            each = kept.get(row)
            if each is None:
                each = kept[row] = self._describe(Mention._make(row))
            described.append(each)
        fields: list[bytes] = []
        standings: list[OwnStandings] = []
        for start, end in pairwise(offsets.tolist()):
            own = described[start:end]
            fields.append(b"".join([each.fields for each in own]))
            standings.append({telling.kind: telling for _, telling in own if telling})
        return fields, standings

    def _describe(self, mention: Mention) -> _Described:
        standing = self._standings.describe(self._kinds[mention.kind], self._id_of(mention.node))
        if standing is None:
            return _UNDESCRIBED
        added, is_target = pb.Explanation(standings=[standing]), mention.role == mentions.TARGET
        if mention.role == mentions.ELSEWHERE:
            return _Described(added.SerializeToString(), None)
        if mention.kind > PRODUCT and not is_target:
            added.features.links.add(
                kind=standing.kind,
                id=standing.id,
                in_tree=mention.role == mentions.LINK_IN_TREE,
                degree=mention.degree,
                accounts=standing.accounts,
                spam_accounts=standing.spam_accounts,
                genuine_accounts=standing.genuine_accounts,
            )
        fields = added.SerializeToString()
        if mention.kind == REVIEW:
            fields += decided_verdict_field(standing.decision.spam)
        is_silent = mention.kind > PRODUCT and not (standing.incriminated or is_target)
        return _Described(fields, None if is_silent else standing)
