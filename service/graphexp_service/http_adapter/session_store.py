"""The sessions that are open, as Redis lists them. One that it does not list has ended.

An older copy of Redis's data would list ended sessions again. So a session also belongs to one
*run* of Redis, and is looked up by a script that has the run's random id in its text. Redis keeps
scripts only in memory, and neither saves nor replicates them. Each is sent just once, so a server
that has restarted or taken over knows no earlier run. INFO has such an id too, but ACLs often deny
that command.
"""

import hashlib
import secrets

from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.failures import CommandError
from graphexp.runtime.job_queue.connection.keys import Keys


class SessionStore:
    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._run = ""

    def current_run(self, redis: RedisConnection) -> str:
        """An id for new sessions. Each replica of the service makes its own, and honours all."""
        run = self._run
        if not run or self._look_up(redis, run, "") is None:
            run = secrets.token_hex(16)
            redis.call("EVAL", _script_of(run), 1, self._key_of(""))
            self._run = run
        return run

    def add(self, redis: RedisConnection, session: str, caller: str, seconds: int) -> None:
        redis.call("SET", self._key_of(session), caller, "EX", seconds)

    def has(self, redis: RedisConnection, run: str, session: str) -> bool:
        return bool(self._look_up(redis, run, session))

    def remove(self, redis: RedisConnection, session: str) -> None:
        redis.call("DEL", self._key_of(session))

    def _look_up(self, redis: RedisConnection, run: str, session: str) -> int | None:
        """1 if the session is listed, 0 if it is not, and None if the run is over."""
        digest = hashlib.sha1(_script_of(run).encode(), usedforsecurity=False).hexdigest()
        try:  # `RedisConnection.run` would send a missing script again.
            return int(redis.call("EVALSHA", digest, 1, self._key_of(session)))
        except CommandError:  # NOSCRIPT, since the script itself cannot fail.
            return None

    def _key_of(self, session: str) -> str:
        """By digest, so that reading Redis gives nobody a cookie."""
        return self._keys.session(hashlib.sha256(session.encode()).hexdigest())


def _script_of(run: str) -> str:
    """This text is part of the stored format: to change it ends every session."""
    return f"return redis.call('EXISTS', KEYS[1]) -- run {run}"
