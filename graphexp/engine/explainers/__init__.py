"""Turns targets into serialised explanations. Workers and in-process calls share this one path.

`frozen` answers from a snapshot alone, and `live` from a snapshot with the events since.
"""

from graphexp.engine.explainers.frozen import Explainer, explain_each
from graphexp.engine.explainers.live import LiveExplainer
from graphexp.engine.explainers.opening import explainer_at

__all__ = ["Explainer", "LiveExplainer", "explain_each", "explainer_at"]
