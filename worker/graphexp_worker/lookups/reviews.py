"""Lookups of reviews."""

import json
from collections.abc import Callable

from graphexp.engine.explainers.base import BaseExplainer


def _page_of_reviews(explainer: BaseExplainer, kind: str, node_id: str, page: int) -> bytes:
    return explainer.lister().reviews_of(node_id, kind, page).to_bytes()


def _every_review(explainer: BaseExplainer, kind: str, node_id: str) -> bytes:
    return explainer.lister().every_review_of(node_id, kind).to_bytes()


def _reviews_by_id(explainer: BaseExplainer, ids: list[str]) -> bytes:
    return explainer.lister().reviews_by_id(ids).to_bytes()


def _was_removed(explainer: BaseExplainer, review_id: str) -> bytes:
    return json.dumps(explainer.lister().was_removed(review_id)).encode()


LOOKUPS: dict[str, Callable[..., bytes]] = {
    "page_of_reviews": _page_of_reviews,
    "every_review": _every_review,
    "reviews_by_id": _reviews_by_id,
    "was_removed": _was_removed,
}
