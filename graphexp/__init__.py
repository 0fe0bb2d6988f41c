"""Explain and audit belief-propagation spam detectors.

The names in `__all__` are the public interface. Each loads on first use, so that a program that
only calls the service never imports numba or polars.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from graphexp.auditing.compare import compare_audits
    from graphexp.auditing.run import run_audit
    from graphexp.auditing.storage import open_audit
    from graphexp.building import build_graph, build_reviews, summary_of
    from graphexp.client import Client
    from graphexp.errors import GraphExpError
    from graphexp.options import FreshReview
    from graphexp.search import explain
    from graphexp.snapshot import Snapshot, open_snapshot

__version__ = "0.1.0"

__all__ = [
    "Client",
    "FreshReview",
    "GraphExpError",
    "Snapshot",
    "build_graph",
    "build_reviews",
    "compare_audits",
    "explain",
    "open_audit",
    "open_snapshot",
    "run_audit",
    "summary_of",
]

_HOMES = {
    "Client": "client",
    "FreshReview": "options",
    "GraphExpError": "errors",
    "Snapshot": "snapshot",
    "build_graph": "building",
    "build_reviews": "building",
    "compare_audits": "auditing.compare",
    "explain": "search",
    "open_audit": "auditing.storage",
    "open_snapshot": "snapshot",
    "run_audit": "auditing.run",
    "summary_of": "building",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'graphexp' has no attribute {name!r}")
    return getattr(import_module(f"graphexp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
