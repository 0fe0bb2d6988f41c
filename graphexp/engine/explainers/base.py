"""What explaining on a snapshot and on a live graph have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from graphexp.common.answers import failed_explanation
from graphexp.common.options import FreshReview, SearchOptions, Target, check_probability
from graphexp.common.own_accounts import own_account
from graphexp.common.rating_words import by_id, shown_reviews
from graphexp.common.terms import REVIEW
from graphexp.engine.campaigns.found import Found
from graphexp.engine.campaigns.records import Records
from graphexp.engine.detector.threshold import Thresholds
from graphexp.engine.explain.encoding.appended import reason_field
from graphexp.engine.explain.encoding.encoder import Encoder
from graphexp.engine.explain.reasons import NO_STANDINGS, Reasons
from graphexp.engine.explain.standings import StandingFields
from graphexp.engine.explainers.listing import Lister
from graphexp.engine.explainers.score_fields import score_fields
from graphexp.engine.graph.arrays import Floats, Indices
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.graph.view import Graph
from graphexp.engine.live.score_records import NO_VERDICT
from graphexp.engine.live.scores import Scores
from graphexp.engine.search.methods import search
from graphexp.engine.search.trees.settings import settings_for
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import UNCONVERGED_TABLE
from graphexp.engine.snapshot.link_keys import with_link_ids
from graphexp.errors import GraphExpError
from graphexp.v1 import audit_pb2 as pb

_TARGETS_PER_BATCH = 256
_UNCONVERGED_MARK = pb.Explanation(unconverged=True).SerializeToString()

Observer = Callable[[Floats], None]
"""Called after each search with the distance of each target's best tree."""


class Subject(NamedTuple):
    """A graph that is ready to be searched."""

    graph: Graph
    encoder: Encoder
    reasons: Reasons
    standings: StandingFields | None
    """None if the graph has neither decisions nor further links."""
    scores: Scores
    closing_fields: bytes
    """Serialised fields of an `Explanation`, which are appended to each."""
    outdated_kinds: Callable[[Indices], list[tuple[str, ...]]] | None = None
    """Given the targets, it returns for each the kinds of its nodes whose features are outdated."""
    has_given_verdicts: bool = False
    """Whether the encoder has an audit's verdicts, which those of "own" must not overrule."""


class BaseExplainer(ABC):
    """A subclass says how to find a target, and which graph to search."""

    def __init__(
        self, snapshot: Snapshot, observe: Observer | None, records: Records | None
    ) -> None:
        self.snapshot = snapshot
        self._records = records or Records(snapshot.store)
        self.link_key: bytes | None = None
        """Needed for plain values of hashed links. A worker gets only hashes."""
        self.names_campaigns = True
        """Whether a review's explanation gets its `campaign`."""
        self._observe = observe
        unconverged = snapshot.table(UNCONVERGED_TABLE, ["node"])
        self._unconverged = None if unconverged is None else unconverged["node"].to_numpy()

    def answer(
        self,
        targets: Sequence[Target],
        options: SearchOptions,
        *,
        kind: str | None = None,
        threshold: float | None = None,
    ) -> list[bytes | GraphExpError]:
        """Return for each target its serialised `Explanation`, or the error that it alone met.

        Args:
            targets: Ids of nodes, and fresh reviews.
            options: How to search.
            kind: The kind of node that the ids name; by default the scored kind.
            threshold: The spam belief from which a review is flagged; by default the snapshot's.
        """
        answers: list[bytes | GraphExpError] = [b""] * len(targets)
        # Known nodes are searched together afterwards. Each fresh review needs its own graph.
        known_indices, known_nodes, known_ids = [], [], []
        for index, given in enumerate(targets):
            try:
                target = with_link_ids(given, kind, self.snapshot, self.link_key)
                if isinstance(target, FreshReview):
                    if self.snapshot.placeholders.is_nobody(target.reviewer_id):
                        target = replace(target, reviewer_id=own_account(target.review_id))
                    answers[index] = self.explain_fresh(target, options, threshold)
                else:
                    known_nodes.append(self._find(target, kind))
                    known_indices.append(index)
                    known_ids.append(target)
            except GraphExpError as error:
                answers[index] = error
        if known_nodes:
            explanations = self._explain_nodes(known_nodes, known_ids, kind, options, threshold)
            for index, explanation in zip(known_indices, explanations, strict=True):
                answers[index] = explanation
        return answers

    def explain_each(
        self,
        targets: Iterable[Target],
        options: SearchOptions,
        *,
        kind: str | None = None,
        threshold: float | None = None,
    ) -> Iterator[pb.Explanation]:
        """Yield the targets' explanations lazily and in order, in constant memory.

        The arguments are those of `answer`. A target that fails gets an explanation with the field
        `error`. A wrong `kind` or `threshold` raises InputError.
        """
        if threshold is not None:
            check_probability("threshold", threshold)
        self.snapshot.nodes_of(kind)  # This refuses an unknown kind, even if there are no targets.
        remaining = iter(targets)
        while batch := list(islice(remaining, _TARGETS_PER_BATCH)):
            answers = self.answer(batch, options, kind=kind, threshold=threshold)
            for target, answer in zip(batch, answers, strict=True):
                if isinstance(answer, bytes):
                    yield pb.Explanation.FromString(answer)
                else:
                    yield failed_explanation(target, answer)

    def default_ids(self) -> Iterator[str]:
        """Yield the id of every review, or in any other graph of every node not observed."""
        return map(self.snapshot.index.id_of, self.snapshot.default_targets())

    def details_of(self, explanations: Iterable[pb.Explanation]) -> dict[str, pb.ReviewDetails]:
        """Return the ratings, times and labels of the reviews in their trees, by id."""
        if not (ids := shown_reviews(explanations)):
            return {}
        return by_id(self.lister().reviews_by_id(ids).completed(self.snapshot).details())

    @abstractmethod
    def lister(self) -> Lister:
        """Return one for the graph as it is now."""

    @abstractmethod
    def list_campaigns(self) -> pb.ListCampaignsResponse:
        """Return all of them, with the decisions of now. Dismissals are not applied."""

    @abstractmethod
    def _campaigns_for(self, reviews: list[int]) -> Found:
        """Return the campaigns that the explanations of these reviews may name."""

    @abstractmethod
    def _find(self, node_id: str, kind: str | None) -> int:
        """Return the node with this id, or raise NotFoundError."""

    @abstractmethod
    def explain_fresh(
        self, review: FreshReview, options: SearchOptions, threshold: float | None
    ) -> bytes:
        """Explain a review as if it had been ingested, and leave the graph as it was."""

    @abstractmethod
    def _subject(self) -> Subject:
        """Return the graph as it is now."""

    def _explain_nodes(
        self,
        nodes: list[int],
        ids: list[str],
        kind: str | None,
        options: SearchOptions,
        threshold: float | None,
        *,
        is_fresh: bool = False,
    ) -> list[bytes]:
        subject, kind = self._subject(), kind or self.snapshot.shape.scored_kind
        graph = subject.graph
        targets: Indices = np.array(nodes, np.uint32)
        targets.flags.writeable = False  # numba would compile anew for a writable array.
        settings = settings_for(self.snapshot, options, whole_beam=True)
        results, proven = search(graph, targets, options.method, settings)
        if self._observe:
            self._observe(results.distances[:: settings.rows_per_target])
        thresholds = self.snapshot.detector.thresholds
        if threshold is not None:
            thresholds = Thresholds.single(float(threshold))
        explanations, senders = subject.encoder.encode(
            graph, results, proven, settings, thresholds=thresholds
        )
        if self._unconverged is not None:
            for index in np.flatnonzero(np.isin(targets, self._unconverged)):
                explanations[index] += _UNCONVERGED_MARK
        outdated = subject.outdated_kinds(targets) if subject.outdated_kinds else [()] * len(nodes)
        if kind == REVIEW:
            causes = subject.reasons.causes_of(graph, targets, thresholds)
            if subject.scores.detectors:  # A decision's verdict must come after these fields.
                fields = _take_scores(subject, targets, ids, causes)
                explanations = list(map(bytes.__add__, explanations, fields))
        standings = [NO_STANDINGS] * len(nodes)
        if subject.standings:
            descriptions = subject.encoder.descriptions
            fields, standings = subject.standings.of(
                graph, descriptions, results, senders, settings
            )
            explanations = list(map(bytes.__add__, explanations, fields))
        if kind == REVIEW:
            if self.names_campaigns and not is_fresh:
                explanations = self._with_campaigns(explanations, nodes, ids)
            reasons = subject.reasons.of_reviews(causes, ids, standings, outdated)
        else:
            reasons = subject.reasons.of_nodes(graph, targets, kind, ids, standings)
        closing = subject.closing_fields
        return [
            b"".join((encoded, reason_field(reason), _outdated_field(kinds), closing))
            for encoded, reason, kinds in zip(explanations, reasons, outdated, strict=True)
        ]

    def _with_campaigns(
        self, explanations: list[bytes], reviews: list[int], ids: list[str]
    ) -> list[bytes]:
        mentions = self._campaigns_for(reviews).mentions
        for index, review_id in enumerate(ids):
            if review_id in mentions and id_digest(review_id) not in self._records.dismissed:
                explanations[index] += mentions[review_id]
        return explanations


def _take_scores(
    subject: Subject, reviews: Indices, ids: list[str], causes: NDArray[np.void]
) -> list[bytes]:
    """Put the verdicts of the detector "own" into the causes, and return each review's fields."""
    scores, verdicts = subject.scores, subject.scores.own_verdicts(reviews)
    if subject.has_given_verdicts:
        verdicts[:] = NO_VERDICT
    is_own = verdicts != NO_VERDICT
    causes["from_detector"][is_own], causes["flagged"][is_own] = True, verdicts[is_own]
    columns = ids, reviews.tolist(), verdicts.tolist(), causes["reaches"].tolist()
    return [
        score_fields(scores, review_id, node, own_verdict=verdict, graph_flags=reaches)
        for review_id, node, verdict, reaches in zip(*columns, strict=True)
    ]


@cache
def _outdated_field(kinds: tuple[str, ...]) -> bytes:
    return pb.Explanation(outdated_features=kinds).SerializeToString()
