"""Gives a review graph a detector's priors, and tells in the summary where they came from."""

from functools import partial

import numpy as np

from graphexp.common.terms import GIVEN_PRIOR
from graphexp.engine.detector.centring import account_prior, centred_on
from graphexp.engine.detector.detector import NEUTRAL_PRIOR, UNMEASURED, Detector, PriorFeatures
from graphexp.engine.detector.fit import check_features
from graphexp.engine.detector.learned import LearnedPrior
from graphexp.engine.detector.priors import Evidence, computed_priors, learned_priors
from graphexp.engine.graph import scratch
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import GENUINE, REVIEW_CLASSES, REVIEW_KINDS, SPAM, node_ranges
from graphexp.inputs.building.reviews.review_graph import ReviewGraph


def spam_priors(
    graph: ReviewGraph, detector: Detector, evidence: Evidence | None = None
) -> tuple[Floats, PriorFeatures | None, Detector]:
    """Return every node's spam prior before decisions, and the features behind those.

    The detector comes back too: centred on these priors, if it was waiting for that.
    """
    features: PriorFeatures | None
    if detector.prior:
        spam, features = _learned_priors(graph, detector.prior, evidence)
    else:
        spam, features = _computed_priors(graph, is_centred=detector.is_centred)
    ranges = node_ranges(graph.kinds)
    of_kind = {kind: spam[nodes.start : nodes.stop] for kind, nodes in ranges.items()}
    if detector.centring == UNMEASURED:
        known = scratch.by_blocks(partial(np.nan_to_num, nan=NEUTRAL_PRIOR), of_kind["review"])
        given = [
            kind
            for kind, priors in graph.given.items()
            if 2 * scratch.count_where(np.isfinite, priors) > len(priors)
        ]
        detector = centred_on(detector, known, graph.linked["reviewer"], given)
    if detector.centring and not detector.prior:
        counts = scratch.counts_of(graph.linked["reviewer"], graph.kinds["reviewer"])
        for rows in scratch.blocks(len(counts)):
            by_count = account_prior(detector.resting_prior("reviewer"), counts[rows])
            np.copyto(
                of_kind["reviewer"][rows], by_count, where=np.isnan(graph.given["reviewer"][rows])
            )
    for kind, resting in detector.resting_priors.items():
        for rows in scratch.blocks(graph.kinds[kind]):
            np.nan_to_num(of_kind[kind][rows], copy=False, nan=resting)
    return spam, features, detector


def _computed_priors(
    graph: ReviewGraph, *, is_centred: bool
) -> tuple[Floats, PriorFeatures | None]:
    gaps = {kind: scratch.count_where(np.isnan, given) for kind, given in graph.given.items()}
    if not any(gaps[kind] for kind in REVIEW_KINDS):
        return scratch.concatenate(list(graph.given.values())), None
    spam, features = computed_priors(graph.evidence(), is_centred=is_centred)
    summary = graph.summary
    summary.features = features.names
    for kind, nodes in node_ranges(graph.kinds).items():
        neutral = scratch.count_where(np.isnan, spam[nodes.start : nodes.stop])
        text = f"Priors of {{}} {kind}s computed from: {', '.join(features.names.get(kind, ()))}."
        summary.count_rule(f"computed_{kind}_priors", gaps[kind] - neutral, text)
        if is_centred or kind not in REVIEW_KINDS:
            continue
        text = f"{kind.capitalize()}s with no prior, rating or date, set to {NEUTRAL_PRIOR}: {{}}."
        summary.count_rule(f"neutral_{kind}_priors", neutral, text)
    if gaps["review"] and graph.behaviour.ratings is None and graph.behaviour.days is None:
        summary.warnings.append(
            "The reviews have no prior, rating or date, so their priors say only whether a "
            "reviewer wrote once. If the table has such a column, name it with --column."
        )
    return spam, features if features.names else None


def both_classes(spam: Floats) -> Floats:
    """Turn `spam_priors` into the priors that a network holds."""
    priors = scratch.zeros((len(spam), len(REVIEW_CLASSES)))
    for rows in scratch.blocks(len(priors)):
        known = np.nan_to_num(spam[rows], nan=NEUTRAL_PRIOR)
        priors[rows, GENUINE], priors[rows, SPAM] = 1 - known, known
    return priors


def _learned_priors(
    graph: ReviewGraph, learned: LearnedPrior, evidence: Evidence | None
) -> tuple[Floats, PriorFeatures]:
    evidence = evidence or graph.evidence(learned.columns, with_past=bool(learned.past_features))
    check_features(learned, evidence.learnable)
    spam, features = learned_priors(learned, evidence)
    graph.summary.features = features.names
    if GIVEN_PRIOR not in features.names["review"]:
        standing = scratch.count_where(np.isfinite, graph.given["review"])
        text = "Reviews whose given prior stands in place of the detector's: {}."
        graph.summary.count_rule("standing_priors", standing, text)
    return spam, features
