"""Compiles the live graph's kernels, or loads them from the cache."""

import numpy as np

from graphexp.engine.detector.threshold import Thresholds, flag_rules
from graphexp.engine.explain.warm import placeholder_graph
from graphexp.engine.graph.arrays import read_only
from graphexp.engine.live import apply
from graphexp.engine.live.history import SCALE, History
from graphexp.engine.live.overlay import RECORD, STATE, Overlay
from graphexp.engine.live.view import View, refresh_view, rows_of_nodes


def warm_up_live_graph() -> None:
    """Run each kernel on an empty overlay. Only the types of the arguments matter for that."""
    graph = placeholder_graph()
    numbers, table = read_only(np.zeros(0)), read_only(np.zeros((0, 0)))
    features = np.zeros((0, 0), np.float32)
    history = History(
        ratings=numbers,
        days=numbers,
        products=table,
        scales=read_only(np.zeros((0, 0), SCALE)),
        values=read_only(np.zeros(0, np.float32)),
        tails=numbers,
        learned_base=np.nan,
    )
    overlay = Overlay(
        graph=graph,
        changed_rows=np.zeros(0, np.int64),
        records=np.zeros(0, RECORD),
        state=np.zeros(1, STATE),
        values=features,
        tails=features,
        stored_values=read_only(features),
        stored_tails=read_only(features),
        history=history,
        saturation=table,
        flag_rules=flag_rules(Thresholds.single(0.0)),
    )
    events, outcomes = np.zeros(0, apply.EVENT), np.zeros(0, apply.OUTCOME)
    apply.apply_events(overlay, events, np.zeros((0, 0)), outcomes, np.zeros(0, apply.CHANGE))
    apply.index_records(overlay)
    apply.forget_trial(overlay)
    refresh_view(overlay, View(*(getattr(graph, name).copy() for name in View._fields)))
    rows_of_nodes(graph, read_only(np.zeros(0, np.uint32)))
