"""Lookups of reviews."""

from collections.abc import Callable

LOOKUPS: dict[str, Callable[..., bytes]] = {}
