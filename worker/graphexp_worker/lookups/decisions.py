"""Lookups of decisions."""

from collections.abc import Callable

LOOKUPS: dict[str, Callable[..., bytes]] = {}
