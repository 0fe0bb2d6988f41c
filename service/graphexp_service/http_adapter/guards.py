"""Keeps other web sites out, which could otherwise act through an analyst's browser.

Without tokens, these guards are all that stands between the service and any page that the browser
has open. A browser shows its client certificate whichever page has made the request.
"""

import ipaddress
import re

from starlette.datastructures import Headers

from graphexp.common.hosts import is_loopback
from graphexp.errors import InputError, PermissionDeniedError, quoted

_HOST_AND_PORT = re.compile(r"(\[[0-9a-f:.]+\]|[a-z0-9_.-]+)(:[0-9]{1,5})?")
_OWN_SITE = ("same-origin", "none")  # The second is for an address that the user has typed.


class KnownHosts:
    """The names under which the service may be reached.

    A site can point a name of its own at our address, and its pages then pass for ours. Its name is
    still in the Host header.
    """

    def __init__(self, listening_on: str, allowed: str) -> None:
        """`allowed` is the value of --allowed-hosts."""
        self._takes_any_address = not is_loopback(listening_on)
        self._names = {_name_in(listening_on)}
        for given in allowed.replace(",", " ").split():
            if not _name_in(given):
                raise InputError(
                    f"--allowed-hosts has {quoted(given)}. Give whole names with commas between, "
                    "and no scheme or wildcard, such as audit.example.com."
                )
            self._names.add(_name_in(given))

    def check(self, headers: Headers) -> None:
        name = _name_in(headers.get("host", ""))
        is_known = name in self._names or is_loopback(name)
        if name and (is_known or (self._takes_any_address and _is_address(name))):
            return
        raise PermissionDeniedError(
            f"This service does not answer to the host {quoted(headers.get('host', ''))}. Use the "
            "address that it prints, or add the name to its --allowed-hosts."
        )


def refuse_other_sites(method: str, headers: Headers) -> None:
    """Raise if a page of another site made the browser send this request.

    Another site may only link to a page. Programs send neither of the two headers that tell.
    """
    site, origin = headers.get("sec-fetch-site"), headers.get("origin")
    if site is not None:
        follows_link = method == "GET" and headers.get("sec-fetch-dest") == "document"
        is_allowed = site in _OWN_SITE or follows_link
    else:  # A browser sends the first header only to loopback and over TLS.
        is_allowed = origin is None or origin.partition("://")[2] == headers.get("host")
    if not is_allowed:
        raise PermissionDeniedError(
            "This request came from a page of another site. Use the console at its own address, "
            "or call the service from a program."
        )


def _name_in(host: str) -> str:
    """A host's name or address without the port; empty if it is malformed."""
    found = _HOST_AND_PORT.fullmatch(host.lower())
    return found[1].removesuffix(".") if found else ""


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name.strip("[]"))
    except ValueError:
        return False
    return True
