"""The rights of client certificates, by the names that their authority has put in them."""

import ipaddress
import shlex
from collections.abc import Sequence

from graphexp_service.core.auth.grants import Grant, GrantFile
from graphexp_service.core.auth.rights import Right


class Certificates(GrantFile):
    _CREDENTIAL = "certificate"
    _CREDENTIAL_FORM = "a name that the certificate has, in double quotes if it has spaces"
    _FLAG = "--certificate-rights"

    def grant_for(self, names: Sequence[str]) -> Grant | None:
        """The rights of all the lines that have one of these names, under the first one's name."""
        grants = self._grants.current
        listed = [grants[name] for name in names if name in grants]
        if len(listed) > 1:
            listed = [grant for grant in grants.values() if grant.key in names]
        if not listed:
            return None
        rights = frozenset(right for grant in listed for right in grant.rights)
        return listed[0]._replace(rights=rights)

    def _split(self, text: str) -> tuple[list[str], str]:
        *words, name = shlex.split(text)
        if not name or name in list(Right):
            raise ValueError("no certificate's name")
        return words, _canonical(name)

    def _default_name(self, key: str) -> str:
        return key


def certificate_names(alternative_names: Sequence[str], common_names: Sequence[str]) -> list[str]:
    """What a certificate goes by: its DNS, URI, email and IP names, or else its common name."""
    return [_canonical(name) for name in alternative_names or common_names[:1]]


def _canonical(name: str) -> str:
    """gRPC and Python's TLS write one IPv6 address in two ways."""
    try:
        return str(ipaddress.IPv6Address(name)) if ":" in name else name
    except ValueError:
        return name
