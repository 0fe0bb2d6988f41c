"""The search for explaining trees, and all else that goes into an explanation."""

from graphexp.engine.search.explainer import Explainer, explain_each
from graphexp.engine.search.methods import best_trees
from graphexp.engine.search.warm import warm_up

__all__ = ["Explainer", "best_trees", "explain_each", "warm_up"]
