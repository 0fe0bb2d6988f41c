"""The search for explaining trees, and all else that goes into an explanation."""

from graphexp.search.explainer import Explainer, explain, explain_each
from graphexp.search.methods import best_trees
from graphexp.search.warm import warm_up

__all__ = ["Explainer", "best_trees", "explain", "explain_each", "warm_up"]
