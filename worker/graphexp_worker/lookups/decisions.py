"""Lookups of decisions. Each answer is JSON."""

import json
from collections.abc import Callable

from graphexp.engine.decisions.actions import Named
from graphexp.engine.decisions.history import Action
from graphexp.engine.explainers import LiveExplainer
from graphexp.engine.explainers.base import BaseExplainer
from graphexp.engine.explainers.histories import Histories
from graphexp.engine.graph.shape import REVIEW
from graphexp.engine.live import previews
from graphexp.engine.live.registry import UNKNOWN
from graphexp.v1 import audit_pb2 as pb


def _histories(explainer: BaseExplainer, targets: Named) -> bytes:
    return _as_json(Histories(explainer).of_targets(targets))


def _action(explainer: BaseExplainer, by: str, time: float) -> bytes:
    return _as_json(Histories(explainer).of_action(Action(by, time)))


def _actions(explainer: BaseExplainer, page: int, touching: Named | None) -> bytes:
    return _as_json(Histories(explainer).actions(page, touching))


def _open_flags(explainer: BaseExplainer, page: int | None) -> bytes:
    return _as_json(explainer.lister().open_flags(page))


def _preview(explainer: LiveExplainer, decisions: list[tuple[str, str, bool | None]]) -> bytes:
    """Each is a kind, an id and `spam`. Nothing else of a decision moves a belief."""
    tried = [pb.Decision(kind=kind, target_id=name, spam=spam) for kind, name, spam in decisions]
    return _as_json(previews.preview(explainer.live, tried))


def _grouped_changes(
    explainer: LiveExplainer, changes: list[tuple[str, bool]], targets: Named
) -> bytes:
    """Reviews that have been removed since are left out."""
    registry = explainer.live.registry
    found = ((registry.node_of(review_id, REVIEW), flagged) for review_id, flagged in changes)
    present = [each for each in found if each[0] != UNKNOWN and each[0] not in registry.removed]
    return _as_json(previews.group_changes(explainer.live, present, targets))


def _as_json(answer: object) -> bytes:
    return json.dumps(answer).encode()


LOOKUPS: dict[str, Callable[..., bytes]] = {
    "histories": _histories,
    "action": _action,
    "actions": _actions,
    "open_flags": _open_flags,
    "preview": _preview,
    "grouped_changes": _grouped_changes,
}
