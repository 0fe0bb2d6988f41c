"""Bearer tokens, each with a name and the rights that it carries."""

import hashlib
import re
from collections.abc import Set
from pathlib import Path
from typing import NamedTuple

from graphexp.errors import AuthenticationError, InputError
from graphexp.runtime.daemon.secret_files import read_secret
from graphexp.runtime.daemon.watched_files import WatchedFiles
from graphexp_service.core.rights import Right

_MIN_TOKEN_LENGTH = 16
_NAME = re.compile(r"\s*([\w.@-]{1,64})\s*:")


class Grant(NamedTuple):
    name: str
    rights: frozenset[Right]
    digest: str
    """Of the token. Only its first characters may leave the service."""


class Tokens:
    """The tokens in the file at `path`, as it is now. A line is `NAME: RIGHTS TOKEN`.

    The methods that take a caller's `authorization` header raise if its token is not among these.
    """

    def __init__(self, path: Path) -> None:
        self._grants = WatchedFiles("tokens", [path], lambda: _read_grants(path))
        # Later the file may be left with only comments, which withdraws the last token.
        if not self._grants.current:
            raise InputError(f"{path} holds no token. Add one, or leave out --tokens.")

    def rights_of(self, authorization: str) -> Set[Right]:
        return self.grant_for(authorization).rights

    def name_of(self, authorization: str) -> str:
        return self.grant_for(authorization).name

    def grants_starting_with(self, digest_start: str) -> list[Grant]:
        grants = self._grants.current.values()
        return [grant for grant in grants if grant.digest.startswith(digest_start)]

    def grant_for(self, authorization: str) -> Grant:
        scheme, _, token = authorization.partition(" ")
        grant = self._grants.current.get(_digest(token))
        if scheme.lower() != "bearer" or grant is None:
            raise AuthenticationError(
                "The token is missing or wrong. Send the metadata 'authorization: Bearer <token>'."
            )
        return grant


def _read_grants(path: Path) -> dict[str, Grant]:
    """Keyed by digest, so that the time a lookup takes says nothing about a token."""
    grants: dict[str, Grant] = {}
    for number, line in enumerate(read_secret(path).splitlines(), start=1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        try:
            grant = _parse_line(line)
        except ValueError:
            raise InputError(
                f"{path}, line {number}: give a name and a colon, the rights (explain, audit or "
                "ingest, with commas between), a space, and a token of at least "
                f"{_MIN_TOKEN_LENGTH} ASCII characters. A name has up to 64 letters, digits, "
                "dots, dashes, underscores or @."
            ) from None
        earlier = grants.get(grant.digest, grant)
        if earlier.name and grant.name and earlier.name != grant.name:
            raise InputError(
                f"{path}, line {number}: an earlier line gives this token another name. "
                "Give each name a token of its own."
            )
        name, rights = earlier.name or grant.name, earlier.rights | grant.rights
        grants[grant.digest] = Grant(name, rights, grant.digest)
    # A token without a name goes by the start of its digest.
    return {
        digest: grant._replace(name=grant.name or f"token-{digest[:8]}")
        for digest, grant in grants.items()
    }


def _parse_line(line: str) -> Grant:
    named = _NAME.match(line)
    *words, token = (line[named.end() :] if named else line).split()
    rights = " ".join(words).replace(",", " ").split()
    if not rights or len(token) < _MIN_TOKEN_LENGTH or not token.isascii():
        raise ValueError("no rights, or an unusable token")
    return Grant(named[1] if named else "", frozenset(map(Right, rights)), _digest(token))


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
