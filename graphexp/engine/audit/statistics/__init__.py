"""Rates and their intervals, whatever they are rates of."""
