"""What Redis has of the shadows: how far each has got, and its records for the running audit.

The keeper writes it, and can write all of it again from the store.
"""

import json
from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple

from graphexp.engine.shadows.index import Shadow
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.script import Script
from graphexp.runtime.live_log.log import position_of

_PUBLISH = Script("live/publish_shadow")
_ENTRIES_PER_READ = 128

Note = Literal["problem", "asked", "preview"]


class ShadowState(NamedTuple):
    name: str
    since: int
    position: int
    """The last event whose records are stored; 0 until there is one."""
    problem: str
    asked: str
    """A service changes this to ask for a preview of its promotion."""
    preview: str
    """The answer, as JSON with the `asked` that it answers and the `switch`."""

    @property
    def is_preview_due(self) -> bool:
        return self.asked != json.loads(self.preview or "{}").get("asked", "")


class ShadowBoard:
    def __init__(self, redis: RedisConnection, keys: Keys) -> None:
        self._redis, self._keys = redis, keys

    def read(self) -> dict[str, ShadowState]:
        """Return each shadow's state by its id."""
        fields = self._fields()
        return {
            shadow_id: ShadowState(
                **json.loads(described),
                position=int(fields.get(f"{shadow_id}:position", 0)),
                problem=fields.get(f"{shadow_id}:problem", ""),
                asked=fields.get(f"{shadow_id}:asked", ""),
                preview=fields.get(f"{shadow_id}:preview", ""),
            )
            for shadow_id, described in fields.items()
            if ":" not in shadow_id
        }

    def keep_only(self, shadows: Collection[Shadow], expired: int) -> None:
        """List these shadows and no others, and delete the records that have left the window."""
        keys, fields = self._keys, self._fields()
        wanted = {shadow.id for shadow in shadows}
        for field in fields:
            if (shadow_id := field.partition(":")[0]) not in wanted:
                self._redis.call("UNLINK", keys.shadow_records(shadow_id))
                self._redis.call("HDEL", keys.shadows, field)
        for shadow in shadows:
            described = json.dumps({"name": shadow.name, "since": shadow.since})
            if fields.get(shadow.id) != described:
                self._redis.call("HSET", keys.shadows, shadow.id, described)
            self._redis.call("XTRIM", keys.shadow_records(shadow.id), "MINID", expired + 1)

    def note(self, shadow_id: str, note: Note, text: str) -> None:
        self._redis.call("HSET", self._keys.shadows, f"{shadow_id}:{note}", text)

    def publish(self, shadow_id: str, after: int, position: int, records: bytes) -> bool:
        """Returns False if Redis has lost earlier records, or has later ones."""
        keys = {"shadows": self._keys.shadows, "records": self._keys.shadow_records(shadow_id)}
        arguments = {"shadow": shadow_id, "after": str(after), "position": str(position)}
        return bool(self._redis.run(_PUBLISH, keys, records=records, **arguments))

    def parts_between(self, shadow_id: str, after: int, last: int) -> Iterator[tuple[int, bytes]]:
        """Yield the last position and the `score_records.RECORD`s of each part that ends there."""
        stream = self._keys.shadow_records(shadow_id)
        while after < last:
            entries = self._redis.call(
                "XRANGE", stream, after + 1, last, "COUNT", _ENTRIES_PER_READ
            )
            if not entries:
                return
            for entry_id, names_and_values in entries:
                after = position_of(entry_id)
                yield after, as_dict(names_and_values)[b"records"]

    def _fields(self) -> dict[str, str]:
        stored = as_dict(self._redis.call("HGETALL", self._keys.shadows))
        return {field.decode(): value.decode() for field, value in stored.items()}
