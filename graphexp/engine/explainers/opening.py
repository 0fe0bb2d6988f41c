"""Chooses the explainer for a folder."""

import os
from os import PathLike

from graphexp.common.links import KEY_FILE_VARIABLE, checked_key, read_key
from graphexp.engine.campaigns.records import Records
from graphexp.engine.explainers.base import BaseExplainer
from graphexp.engine.explainers.frozen import Explainer
from graphexp.engine.explainers.live import LiveExplainer
from graphexp.engine.live.ledger import open_with_ledger
from graphexp.engine.live.replay import graph_at, replayed
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.link_keys import has_hashed_links
from graphexp.errors import InputError
from graphexp.storage import location_of


def explainer_at(
    source: Snapshot | str | PathLike[str],
    position: int | None,
    link_key: bytes | str | None = None,
) -> BaseExplainer:
    """Return that of a snapshot, or that of a store's live graph: at a position, or as it is.

    The key of its links is by default that in the file which `KEY_FILE_VARIABLE` names.
    """
    explainer = _opened(source, position)
    if link_key is not None:
        explainer.link_key = checked_key(link_key)
    elif has_hashed_links(explainer.snapshot):
        explainer.link_key = read_key(os.environ.get(KEY_FILE_VARIABLE))
    return explainer


def _opened(source: Snapshot | str | PathLike[str], position: int | None) -> BaseExplainer:
    if position is None:
        snapshot, ledger = open_with_ledger(source)
        if ledger is None:
            return Explainer(snapshot)
        return LiveExplainer(replayed(snapshot, ledger, ledger.last_position()))
    if isinstance(source, Snapshot):
        raise InputError("To explain at a position, give the store's folder, not an open snapshot.")
    if not isinstance(position, int) or position < 0:
        raise InputError(f"at is {position!r}; give the position of an explanation or a receipt.")
    return LiveExplainer(graph_at(source, position), records=Records(location_of(source)))
