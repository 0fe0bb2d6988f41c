"""Cuts a feature's values into the steps of a learned term."""

import numpy as np

from graphexp.engine.graph.arrays import Floats, Singles

_MOST_STEPS = 128


def edges_of(values: Singles) -> tuple[float, ...]:
    """Returns edges that leave about as many values on each step, and lie between two values."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    places = np.arange(max(len(distinct) - 1, 0))
    if len(distinct) > _MOST_STEPS:
        wanted_counts = np.arange(1, _MOST_STEPS) * counts.sum() / _MOST_STEPS
        places = np.intersect1d(places, np.searchsorted(counts.cumsum(), wanted_counts))
    return tuple(_short_number_between(distinct[place], distinct[place + 1]) for place in places)


def step_numbers(values: Singles, edges: tuple[float, ...]) -> Floats:
    """Returns each value's step, or NaN for a missing one."""
    steps = np.searchsorted(np.array(edges, np.float32), values)
    return np.where(np.isnan(values), np.nan, steps)


def _short_number_between(low: np.float32, high: np.float32) -> float:
    """Few digits keep a detector's file small, and readable."""
    middle = (float(low) + float(high)) / 2
    for digits in range(2, 8):
        rounded = float(f"{middle:.{digits}g}")
        if float(low) < rounded < float(high) and np.float32(rounded) < high:
            return rounded
    return float(low)
