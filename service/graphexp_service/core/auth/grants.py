"""The files that give callers their names and rights. A line is `NAME: RIGHTS CREDENTIAL`."""

import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import NamedTuple

from graphexp.errors import InputError
from graphexp.runtime.daemon.secret_files import read_secret
from graphexp.runtime.daemon.watched_files import WatchedFiles
from graphexp_service.core.auth.rights import Right

_NAME = re.compile(r"\s*([\w.@-]{1,64})\s*:")


class Grant(NamedTuple):
    name: str
    rights: frozenset[Right]
    key: str
    """A certificate's name, or a token's digest, of which only the start may leave the service."""


class GrantFile(ABC):
    """The grants in the file at `path`, as it is now."""

    _CREDENTIAL: str
    """What messages call the last word of a line."""
    _CREDENTIAL_FORM: str
    _FLAG: str

    def __init__(self, path: Path) -> None:
        self._grants = WatchedFiles(f"{self._CREDENTIAL}s", [path], lambda: self._read(path))
        # Later the file may be left with only comments, which withdraws the last grant.
        if not self._grants.current:
            raise InputError(
                f"{path} holds no {self._CREDENTIAL}. Add one, or leave out {self._FLAG}."
            )

    @abstractmethod
    def _split(self, text: str) -> tuple[list[str], str]:
        """The words for the rights, and the credential's key. Raises `ValueError` if unusable."""

    @abstractmethod
    def _default_name(self, key: str) -> str:
        """For a credential that no line names."""

    def _read(self, path: Path) -> dict[str, Grant]:
        grants: dict[str, Grant] = {}
        for number, line in enumerate(read_secret(path).splitlines(), start=1):
            if not line.strip() or line.lstrip().startswith("#"):
                continue
            try:
                grant = self._parse_line(line)
            except ValueError:
                raise InputError(
                    f"{path}, line {number}: give a name and a colon, the rights (of "
                    f"{', '.join(Right)}, with commas between), a space, and "
                    f"{self._CREDENTIAL_FORM}. The name before the colon has up to 64 letters, "
                    "digits, dots, dashes, underscores or @."
                ) from None
            earlier = grants.get(grant.key, grant)
            if earlier.name and grant.name and earlier.name != grant.name:
                raise InputError(
                    f"{path}, line {number}: an earlier line gives this {self._CREDENTIAL} another "
                    f"name. Give each name a {self._CREDENTIAL} of its own."
                )
            name, rights = earlier.name or grant.name, earlier.rights | grant.rights
            grants[grant.key] = Grant(name, rights, grant.key)
        return {
            key: grant._replace(name=grant.name or self._default_name(key))
            for key, grant in grants.items()
        }

    def _parse_line(self, line: str) -> Grant:
        named = _NAME.match(line)
        words, key = self._split(line[named.end() :] if named else line)
        rights = " ".join(words).replace(",", " ").split()
        if not rights:
            raise ValueError("no rights")
        return Grant(named[1] if named else "", frozenset(map(Right, rights)), key)
