"""The lookup of campaigns."""

from collections.abc import Callable

from graphexp.engine.explainers.base import BaseExplainer


def _all_campaigns(explainer: BaseExplainer) -> bytes:
    return explainer.list_campaigns().SerializeToString()


LOOKUPS: dict[str, Callable[..., bytes]] = {"campaigns": _all_campaigns}
