"""Follows every link and sends every form that the console offers a caller."""

import json
import re
from collections import deque
from html.parser import HTMLParser
from typing import NamedTuple
from urllib.parse import parse_qsl, urlencode, urljoin, urlsplit

COMMAND_LINE = re.compile(r"(?<![\w-])--[a-z][\w-]*|\bgraphexp [a-z]+|Label\(")

_ID_IN_PATH = re.compile(r"(?<=/)[0-9a-f]{12,}|(?<=/)[0-9]+")
_DESTROYS = re.compile(r"[0-9a-f]+(?=/(?:delete|cancel|promote|rollback)$)")


class Offer(NamedTuple):
    method: str
    address: str
    fields: tuple = ()
    button: str = ""
    """Its value, where that is a word. After a redirect, what was redirected."""

    @property
    def kind(self):
        """It is the same for the offers that need the same rights, and give a like page."""
        address = urlsplit(self.address)
        is_download = "download" in dict(parse_qsl(address.query))
        return self.method, _ID_IN_PATH.sub("ID", address.path), is_download, self.button


class Page(HTMLParser):
    """The text of a page, and its offers. A form is one offer for each of its buttons."""

    def __init__(self, address, html):
        super().__init__()
        self.address, self.offers, self._texts = address, [], []
        self._form, self._fields, self._buttons, self._code = {}, [], [], None
        self.feed(html)
        self.text = " ".join("".join(self._texts).split())

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        field = [(given["name"], given.get("value") or "")] if given.get("name") else []
        if tag in ("script", "style"):
            self._code = given.get("type", "")
        elif tag == "form":
            self._form, self._fields, self._buttons = given, [], []
        elif tag == "button" and given.get("type") != "button":
            self._buttons.append((given.get("formaction"), field))
        elif tag == "input" and given.get("type") in ("checkbox", "radio"):
            self._fields += field if "checked" in given else []
        elif tag in ("input", "textarea"):
            self._fields += [(name, value or "x" * ("required" in given)) for name, value in field]
        for name in ("href", "data-refresh"):
            if name in given and not given[name].startswith("#"):
                assert given[name], f"{self.address} has a link to nowhere"
                self._offer("GET", given[name])

    def handle_endtag(self, tag):
        self._code = None
        if tag == "form":
            for action, field in self._buttons:
                method = self._form.get("method", "get").upper()
                word = "".join(value for _, value in field if value.isalpha())
                address = action or self._form.get("action", "")
                self._offer(method, address, self._fields + field, word)

    def handle_data(self, data):
        if self._code is None:
            self._texts.append(data)
        elif self._code == "application/json":  # The script makes links of these.
            for url in re.findall(r'"url":("(?:[^"\\]|\\.)+")', data):
                self._offer("GET", json.loads(url))

    def _offer(self, method, address, fields=(), button=""):
        address = urljoin(self.address, address).partition("#")[0]
        if address.startswith("/"):
            self.offers.append(Offer(method, address, tuple(fields), button))


def crawl(web, *starts):
    """Takes up one offer of each kind. Yields it with the address that made it, and its reply."""
    waiting = deque((Offer("GET", start), None) for start in starts)
    seen = set()
    while waiting:
        offer, origin = waiting.popleft()
        if origin:
            if offer.kind in seen:
                continue
            seen.add(offer.kind)
        reply = _take_up(web, offer)
        is_page = "text/html" in reply.headers.get("content-type", "")
        is_shown = is_page and "content-disposition" not in reply.headers
        page = Page(offer.address, reply.body.decode() if is_shown else "")
        if location := reply.headers.get("location"):
            page.offers.append(Offer("GET", location.partition("#")[0], button=str(offer.kind)))
        waiting += ((each, offer.address) for each in page.offers)
        yield offer, origin, reply.status, page


def _take_up(web, offer):
    if offer.method == "GET":
        return web.get(offer.address + (f"?{urlencode(offer.fields)}" if offer.fields else ""))
    # Rights are checked before an id is looked up, so an unknown id spares what others still need.
    address = _DESTROYS.sub(lambda found: "0" * len(found[0]), offer.address)
    # Under one key, the forms start one audit between them.
    fields = [(name, "crawl" if name == "key" else value) for name, value in offer.fields]
    return web.send("POST", address, urlencode(fields), "application/x-www-form-urlencoded")


def faults_of(visited):
    """Returns what a crawl was refused, what broke, and where a page speaks of the command line."""
    faults = []
    for offer, origin, status, page in visited:
        is_dead_link = offer.method == "GET" and not offer.fields and status >= 400
        if origin and (status in (401, 403) or status >= 500 or is_dead_link):
            faults.append(f"{origin} offers {offer.method} {offer.address}, which gives {status}")
        faults += [f"{offer.address} says {said}" for said in COMMAND_LINE.findall(page.text)]
    return faults
