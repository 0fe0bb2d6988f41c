"""Brings what the shadows have said into the window."""

from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.shadow_board import ShadowBoard, ShadowState
from graphexp_service.core.live.window import Window


def follow_shadows(redis: RedisConnection, keys: Keys, window: Window) -> dict[str, ShadowState]:
    """Return their states by id."""
    board = ShadowBoard(redis, keys)
    states = board.read()
    known = window.keep_shadows({shadow_id: state.name for shadow_id, state in states.items()})
    for shadow_id, state in states.items():
        after = max(known[shadow_id], window.start)
        for position, records in board.parts_between(shadow_id, after, state.position):
            window.add_shadow_records(shadow_id, position, records)
    return states
