"""The settings of a live graph. The service takes them as flags, and tells the workers."""

import json
from dataclasses import asdict, dataclass, fields
from typing import Self

from graphexp.errors import InputError
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.scripts import LiveScript

SETTINGS_LEASE_SECONDS = 10
"""Workers compact only while a live service renews the settings within this time."""

_ANNOUNCE = LiveScript("announce")


@dataclass(frozen=True, kw_only=True)
class LiveSettings:
    """Each is a flag of graphexp-service; see docs/live.md."""

    compact_events: int = 100_000
    compact_seconds: float = 86_400
    max_lag: int = 20_000
    max_log_events: int = 1_000_000
    window_seconds: float = 7 * 86_400
    window_events: int = 2_000_000

    def __post_init__(self) -> None:
        if self.max_log_events <= self.compact_events:
            raise InputError(
                f"--max-log-events is {self.max_log_events:,}, so the log would be full before "
                f"--compact-events {self.compact_events:,} starts a compaction. Give more."
            )

    @classmethod
    def parse(cls, text: bytes) -> Self:
        """Unknown settings are ignored: those of a stopped release stay for their lease."""
        known = {field.name for field in fields(cls)}
        return cls(**{name: value for name, value in json.loads(text).items() if name in known})

    def announce(self, redis: RedisConnection, keys: Keys) -> None:
        text = json.dumps(asdict(self))
        _ANNOUNCE.run(redis, keys, settings=text, lease_seconds=SETTINGS_LEASE_SECONDS)
