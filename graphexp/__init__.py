"""Explain and audit belief-propagation spam detectors.

The names in `__all__` are the public interface. Each loads on first use, so that a program that
only calls the service never imports numba or polars.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from graphexp.common.installed import require_whole_package
from graphexp.common.versions import RELEASE

if TYPE_CHECKING:
    from graphexp.client import Client
    from graphexp.common.events import Decision, Label, NewReview, Reinstatement, Removal, Score
    from graphexp.common.options import FreshReview
    from graphexp.engine.snapshot import Snapshot, open_snapshot
    from graphexp.errors import GraphExpError
    from graphexp.in_process.appeal import appeal
    from graphexp.in_process.audit import run_audit
    from graphexp.in_process.campaigns import find_campaigns
    from graphexp.in_process.compare import compare_audits
    from graphexp.in_process.explain import explain
    from graphexp.inputs.building import build_graph, build_reviews, summary_of
    from graphexp.outputs.audit_folder import open_audit
    from graphexp.tuning.tune import tune
    from graphexp.v1.audit_pb2 import Campaign

__version__ = RELEASE

__all__ = [
    "Campaign",
    "Client",
    "Decision",
    "FreshReview",
    "GraphExpError",
    "Label",
    "NewReview",
    "Reinstatement",
    "Removal",
    "Score",
    "Snapshot",
    "appeal",
    "build_graph",
    "build_reviews",
    "compare_audits",
    "explain",
    "find_campaigns",
    "open_audit",
    "open_snapshot",
    "run_audit",
    "summary_of",
    "tune",
]

_HOMES = {
    "Campaign": "v1.audit_pb2",
    "Client": "client",
    "Decision": "common.events",
    "FreshReview": "common.options",
    "GraphExpError": "errors",
    "Label": "common.events",
    "NewReview": "common.events",
    "Reinstatement": "common.events",
    "Removal": "common.events",
    "Score": "common.events",
    "Snapshot": "engine.snapshot",
    "appeal": "in_process.appeal",
    "build_graph": "inputs.building",
    "build_reviews": "inputs.building",
    "compare_audits": "in_process.compare",
    "explain": "in_process.explain",
    "find_campaigns": "in_process.campaigns",
    "open_audit": "outputs.audit_folder",
    "open_snapshot": "engine.snapshot",
    "run_audit": "in_process.audit",
    "summary_of": "inputs.building",
    "tune": "tuning.tune",
}
_CLIENT_HOMES = ("client", "common.", "errors", "v1.")


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'graphexp' has no attribute {name!r}")
    if not _HOMES[name].startswith(_CLIENT_HOMES):
        require_whole_package(f"graphexp.{name}")
    return getattr(import_module(f"graphexp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
