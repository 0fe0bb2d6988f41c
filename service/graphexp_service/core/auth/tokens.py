"""Bearer tokens, each with a name and the rights that it carries."""

import hashlib

from graphexp.errors import AuthenticationError
from graphexp_service.core.auth.grants import Grant, GrantFile

_MIN_TOKEN_LENGTH = 16


class Tokens(GrantFile):
    """Keyed by digest, so that the time a lookup takes says nothing about a token.

    The methods that take a caller's `authorization` header raise if its token is not among these.
    """

    _CREDENTIAL = "token"
    _CREDENTIAL_FORM = f"a token of at least {_MIN_TOKEN_LENGTH} ASCII characters"
    _FLAG = "--tokens"

    def grants_starting_with(self, digest_start: str) -> list[Grant]:
        grants = self._grants.current.values()
        return [grant for grant in grants if grant.key.startswith(digest_start)]

    def grant_for(self, authorization: str) -> Grant:
        grant = self._grants.current.get(_digest(authorization.partition(" ")[2]))
        if not is_bearer(authorization) or grant is None:
            raise AuthenticationError(
                "The token is missing or wrong. Send the metadata 'authorization: Bearer <token>'."
            )
        return grant

    def _split(self, text: str) -> tuple[list[str], str]:
        *words, token = text.split()
        if len(token) < _MIN_TOKEN_LENGTH or not token.isascii():
            raise ValueError("an unusable token")
        return words, _digest(token)

    def _default_name(self, key: str) -> str:
        return f"token-{key[:8]}"


def is_bearer(authorization: str) -> bool:
    """A proxy in front may send an authorization header of another kind, for its own password."""
    return authorization.partition(" ")[0].lower() == "bearer"


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
