"""The search for explaining trees, and all else that goes into an explanation.

`methods` is the way in. Each method of search has a module: `greedy`, `pruned`, `local` and
`exact`. They build `trees` on a `graph`, and rate them with `scoring`. `encoding` then writes the
trees, their `union` and the target's `attribution` as an `Explanation`.

`scan` and `local_scan` keep GE-G and GE-L from scoring all of a hub's neighbours. `spans`, `links`
and `cut` do that for pruning.
"""

from graphexp.engine.search.methods import best_trees

__all__ = ["best_trees"]
