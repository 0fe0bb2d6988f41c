"""The targets that deserve a look, and the spread of the distances."""

from itertools import pairwise

import numpy as np

from graphexp.engine.auditing.plan import Plan
from graphexp.engine.model.arrays import Flags, Floats
from graphexp.engine.model.best_trees import BestTrees
from graphexp.engine.search import explain_each
from graphexp.v1 import audit_pb2 as pb

_CASES_PER_REASON = 10
_EDGES = (0.0, *(float(f"1e{power}") for power in range(-8, 2)))


def worst_cases(plan: Plan, reason: str, among: Flags, badness: Floats) -> list[pb.Case]:
    rows = np.flatnonzero(among)
    if len(rows) > _CASES_PER_REASON:
        values = badness[rows]
        rows = rows[values >= np.partition(values, -_CASES_PER_REASON)[-_CASES_PER_REASON]]
    nodes = plan.targets[rows[np.argsort(-badness[rows], kind="stable")[:_CASES_PER_REASON]]]
    snapshot, cases = plan.snapshot, []
    ids = map(snapshot.index.id_of, nodes)
    explanations = explain_each(snapshot, ids, plan.options.search, threshold=plan.threshold)
    for known, explanation in zip(snapshot.labels[nodes], explanations, strict=True):
        del explanation.trees[1:], explanation.by_size[:]
        explanation.ClearField("combined")
        label = snapshot.classes[known] if known >= 0 else ""
        cases.append(pb.Case(reason=reason, label=label, explanation=explanation))
    return cases


def spread(trees: BestTrees) -> pb.Distances:
    ordered = np.sort(trees.distances)
    if not len(ordered):
        return pb.Distances()
    median, p90, p99 = (ordered[int(np.ceil(q * len(ordered))) - 1] for q in (0.5, 0.9, 0.99))
    counts = np.diff([*np.searchsorted(ordered, _EDGES), len(ordered)])
    spans = pairwise((*_EDGES, max(10 * _EDGES[-1], ordered[-1])))
    return pb.Distances(
        median=median,
        p90=p90,
        p99=p99,
        max=ordered[-1],
        bins=[pb.Bin(low=a, high=b, count=n) for (a, b), n in zip(spans, counts, strict=True)],
        mean_size=trees.sizes.mean(),
        proven_optimal=int(trees.proven.sum()),
    )
