"""The search for explaining trees, and all else that goes into an explanation.

`methods` is the way in. Each method of search has a module: `greedy`, `pruned`, `local` and
`exact`. They build `trees` on a `graph`, and rate them with `scoring`. `encoding` then writes the
trees, their `union` and the target's `attribution` as an `Explanation`.
"""

from graphexp.engine.search.methods import best_trees

__all__ = ["best_trees"]
