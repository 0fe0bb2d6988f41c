"""The search for explaining trees, and all else that goes into an explanation.

`explainer` and `methods` are the ways in. Each method of search has a module: `greedy`, `pruned`,
`local` and `exact`. They build `trees` on a `graph`, and rate them with `scoring`. `encoding` then
writes the trees, their `union` and the target's `attribution` as an `Explanation`.
"""

from graphexp.engine.search.explainer import Explainer, explain_each
from graphexp.engine.search.methods import best_trees
from graphexp.engine.search.warm import warm_up

__all__ = ["Explainer", "best_trees", "explain_each", "warm_up"]
