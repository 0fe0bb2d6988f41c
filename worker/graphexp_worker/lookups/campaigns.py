"""Lookups of campaigns."""

from collections.abc import Callable

LOOKUPS: dict[str, Callable[..., bytes]] = {}
