"""The cookie that stands for a token, once an analyst has signed in with it.

It does not hold the token. It is signed with the token's digest, so it ends when that is withdrawn,
and whoever can write to Redis cannot make one. It counts only while Redis lists it, so signing out
ends it on every replica.
"""

import hmac
import re
import secrets

from starlette.requests import Request
from starlette.responses import Response

from graphexp.errors import AuthenticationError
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.replication import confirm
from graphexp_service.core.auth.grants import Grant
from graphexp_service.core.auth.tokens import Tokens
from graphexp_service.core.backend import Backend
from graphexp_service.http_adapter.session_store import SessionStore

SESSION_SECONDS = 12 * 3600
SESSION_VERSION = 1

_DIGEST_START = 8
_SESSION = re.compile(
    rf"(?P<signed>{SESSION_VERSION}\.(?P<digest_start>[0-9a-f]{{8}})\.(?P<run>[0-9a-f]{{32}})"
    r"\.[0-9a-f]{32})\.(?P<signature>[0-9a-f]{64})"
)
_ENDED = "The session has ended. Sign in again."


class Sessions:
    """A session is the text of its cookie. What needs Redis raises while that is away."""

    def __init__(self, backend: Backend, tokens: Tokens) -> None:
        self.tokens = tokens
        self._backend = backend
        self._store = SessionStore(backend.keys)

    async def begin(self, grant: Grant, *, in_place_of: str) -> str:
        """The browser's earlier session ends, since nobody could sign out of it afterwards."""

        def add(redis: RedisConnection) -> str:
            run, own_id = self._store.current_run(redis), secrets.token_hex(16)
            signed = f"{SESSION_VERSION}.{grant.key[:_DIGEST_START]}.{run}.{own_id}"
            session = f"{signed}.{_signature(grant, signed)}"
            self._store.add(redis, session, grant.name, SESSION_SECONDS)
            return session

        await self.end(in_place_of)
        return await self._backend.with_redis(add)

    async def end(self, session: str) -> Grant | None:
        """Returns whose session it was, unless its token is unknown."""
        if not _SESSION.fullmatch(session):
            return None
        grant = self._signer_of(session)

        def remove(redis: RedisConnection) -> None:
            self._store.remove(redis, session)  # Even a withdrawn token may be put back.
            if grant:  # A stranger must not make a thread wait for Redis's replicas.
                confirm(redis, self._backend.keys, redis.server)

        await self._backend.with_redis(remove)
        return grant

    def grant_for(self, session: str) -> Grant:
        """What the session's token allows now. Only `check_open` knows of a sign-out."""
        if grant := self._signer_of(session):
            return grant
        raise AuthenticationError(_ENDED)

    async def check_open(self, session: str) -> None:
        found = _SESSION.fullmatch(session)
        if found and self._signer_of(session):
            run = found["run"]
            if await self._backend.with_redis(lambda redis: self._store.has(redis, run, session)):
                return
        raise AuthenticationError(_ENDED)

    def _signer_of(self, session: str) -> Grant | None:
        if found := _SESSION.fullmatch(session):
            for grant in self.tokens.grants_starting_with(found["digest_start"]):
                if hmac.compare_digest(found["signature"], _signature(grant, found["signed"])):
                    return grant
        return None


def session_of(request: Request) -> str:
    return request.cookies.get(_cookie_name(request), "")


def set_session(request: Request, response: Response, session: str) -> None:
    """An empty session clears the cookie."""
    # Behind a proxy that ends TLS, only the browser's own header shows that it is used.
    uses_tls = request.headers.get("origin", request.scope["scheme"]).startswith("https")
    response.set_cookie(
        _cookie_name(request),
        session,
        max_age=SESSION_SECONDS if session else 0,
        secure=uses_tls,
        httponly=True,
        samesite="lax",  # With "strict", a link from a colleague would ask for the token again.
    )


def _cookie_name(request: Request) -> str:
    """Browsers share cookies between the ports of a host, which may be two deployments."""
    port = request.headers.get("host", "").rpartition(":")[2]
    return f"graphexp_session_{port}" if port.isdecimal() else "graphexp_session"


def _signature(grant: Grant, signed: str) -> str:
    return hmac.new(grant.key.encode(), f"session {signed}".encode(), "sha256").hexdigest()
