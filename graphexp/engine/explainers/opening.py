"""Chooses the explainer for a folder."""

from os import PathLike

from graphexp.engine.explainers.base import BaseExplainer
from graphexp.engine.explainers.frozen import Explainer
from graphexp.engine.explainers.live import LiveExplainer
from graphexp.engine.live.ledger import open_with_ledger
from graphexp.engine.live.replay import graph_at, replayed
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError


def explainer_at(source: Snapshot | str | PathLike[str], position: int | None) -> BaseExplainer:
    """Return that of a snapshot, or that of a store's live graph: at a position, or as it is."""
    if position is None:
        snapshot, ledger = open_with_ledger(source)
        if ledger is None:
            return Explainer(snapshot)
        return LiveExplainer(replayed(snapshot, ledger, ledger.last_position()))
    if isinstance(source, Snapshot):
        raise InputError("To explain at a position, give the store's folder, not an open snapshot.")
    if not isinstance(position, int) or position < 0:
        raise InputError(f"at is {position!r}; give the position of an explanation or a receipt.")
    return LiveExplainer(graph_at(source, position))
