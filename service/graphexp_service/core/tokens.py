"""Bearer tokens, and the rights that each one carries."""

import hashlib
from collections.abc import Set
from pathlib import Path

from graphexp.errors import AuthenticationError, InputError
from graphexp.runtime.daemon.secret_files import read_secret
from graphexp_service.core.rights import Right

_MIN_TOKEN_LENGTH = 16


class Tokens:
    """The tokens in the file at `path`. Each line gives rights, and then a token."""

    def __init__(self, path: Path) -> None:
        # Keyed by digest, so that the time a lookup takes says nothing about a token.
        self._rights: dict[bytes, set[Right]] = {}
        for number, line in enumerate((read_secret(path) or "").splitlines(), start=1):
            if not line.strip() or line.lstrip().startswith("#"):
                continue
            try:
                rights, token = _parse_line(line)
            except ValueError:
                raise InputError(
                    f"{path}, line {number}: give the rights (explain, audit or ingest, with "
                    f"commas between), a space, and a token of at least {_MIN_TOKEN_LENGTH} ASCII "
                    "characters."
                ) from None
            self._rights.setdefault(_digest(token), set()).update(rights)
        if not self._rights:
            raise InputError(f"{path} holds no token. Add one, or leave out --tokens.")

    def rights_of(self, authorization: str) -> Set[Right]:
        """The rights of a caller that sent this `authorization` header. Raises if it has none."""
        scheme, _, token = authorization.partition(" ")
        rights = self._rights.get(_digest(token))
        if scheme.lower() != "bearer" or rights is None:
            raise AuthenticationError(
                "The token is missing or wrong. Send the metadata 'authorization: Bearer <token>'."
            )
        return rights


def _parse_line(line: str) -> tuple[set[Right], str]:
    *words, token = line.split()
    names = " ".join(words).replace(",", " ").split()
    if not names or len(token) < _MIN_TOKEN_LENGTH or not token.isascii():
        raise ValueError("no rights, or an unusable token")
    return {Right(name) for name in names}, token


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()
