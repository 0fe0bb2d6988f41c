"""The cookie that stands for a token, once an analyst has signed in with it.

It is signed with the token's digest, and nothing is stored. So every replica knows it, and it ends
when its token is withdrawn. It does not hold the token.
"""

import hmac
import re
import time

from starlette.requests import Request
from starlette.responses import Response

from graphexp.errors import AuthenticationError
from graphexp_service.core.tokens import Grant, Tokens

SESSION_SECONDS = 12 * 3600

_DIGEST_START = 8
_SESSION = re.compile(r"([0-9a-f]{8})\.([0-9]{1,12})\.([0-9a-f]{64})")


def new_session(grant: Grant, seconds: int = SESSION_SECONDS) -> str:
    ends_at = str(int(time.time()) + seconds)
    return f"{grant.digest[:_DIGEST_START]}.{ends_at}.{_signature(grant, ends_at)}"


def grant_of_session(tokens: Tokens, session: str) -> Grant:
    if found := _SESSION.fullmatch(session):
        digest_start, ends_at, signature = found.groups()
        for grant in tokens.grants_starting_with(digest_start):
            is_ours = hmac.compare_digest(signature, _signature(grant, ends_at))
            if is_ours and time.time() < int(ends_at):
                return grant
    raise AuthenticationError("The session has ended. Sign in again.")


def session_of(request: Request) -> str:
    return request.cookies.get(_cookie_name(request), "")


def set_session(request: Request, response: Response, session: str) -> None:
    """An empty session signs the browser out."""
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


def _signature(grant: Grant, ends_at: str) -> str:
    return hmac.new(grant.digest.encode(), f"session {ends_at}".encode(), "sha256").hexdigest()
