"""Promotes a shadow of a store, whether or not a service runs on it."""

import time
from collections.abc import Callable
from typing import TypeVar

from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.replay import replayed, snapshot_serving_at
from graphexp.engine.live.switching import changed_verdicts
from graphexp.engine.shadows import changing, switches
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import open_snapshot
from graphexp.errors import UnavailableError
from graphexp.inputs.building.shadows.promotion import preview_of, promote_if_asked
from graphexp.inputs.building.shadows.run import ShadowRun
from graphexp.runtime.live_log.claim import ClaimWatch
from graphexp.storage import Location
from graphexp.v1 import audit_pb2 as pb

T = TypeVar("T")

_PAUSE_SECONDS = 0.1


def promote(root: Location, name: str, *, dry_run: bool = False) -> pb.DetectorSwitch:
    """If a service runs, its worker makes the build, and this waits for the switch."""
    former, ledger, shadows = open_snapshot(root), Ledger(root), Shadows(root)
    shadow, last = changing.promotable(shadows.read(), former, name), ledger.last_position()
    if dry_run:
        return preview_of(ShadowRun(shadows, shadow), max(last, former.position), former)
    service = ClaimWatch(root)
    is_served = service.wait_until_clear()
    changing.ask_to_promote(root, former, shadow.name)
    if not is_served:
        promote_if_asked(root)
    build = _wait_for(lambda: switches.promoted_build(root, shadow.name), service)
    if is_served:
        epoch = _wait_for(lambda: switches.switch_to_build(root, build, last), service)
        position = epoch.since
        former, new = (snapshot_serving_at(ledger, each) for each in (position - 1, position))
    else:
        position, new = max(last, former.position), open_snapshot(root)
    verdicts = changed_verdicts(*(replayed(each, ledger, position) for each in (former, new)))
    switch = switches.describe_switch(root, former, new, position, verdicts)
    switch.is_pending = not is_served and bool(ledger.epochs())
    return switch


def _wait_for(look: Callable[[], T | None], service: ClaimWatch) -> T:
    while not (found := look()):
        if not service.may_be_held():
            raise UnavailableError(
                "The service has stopped before the switch. The next one completes the promotion."
            )
        time.sleep(_PAUSE_SECONDS)
    return found
