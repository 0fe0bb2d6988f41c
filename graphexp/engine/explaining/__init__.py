"""Turns targets into serialised explanations. Workers and in-process calls share this one path.

`frozen` answers from a snapshot alone, and `live` from a snapshot with the events since.
"""

from graphexp.engine.explaining.frozen import Explainer, explain_each
from graphexp.engine.explaining.live import LiveExplainer
from graphexp.engine.explaining.opening import explainer_at
from graphexp.engine.explaining.warm import prepare, warm_up

__all__ = ["Explainer", "LiveExplainer", "explain_each", "explainer_at", "prepare", "warm_up"]
