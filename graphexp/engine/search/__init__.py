"""The search for explaining trees.

`methods` is the way in. The methods are `greedy`, `pruning`, `local` and `exact`. All of them
build and rate `trees`, and the beam searches share the work on `candidates`.
"""

from graphexp.engine.search.methods import best_trees

__all__ = ["best_trees"]
