"""Follows every link and sends every form that the console offers a caller."""

import json
import re
from collections import Counter, deque
from html.parser import HTMLParser
from typing import NamedTuple
from urllib.parse import parse_qsl, urlencode, urljoin, urlsplit

COMMAND_LINE = re.compile(r"(?<![\w-])--[a-z][\w-]*|\bgraphexp [a-z]+|Label\(")

_VISITS_PER_KIND = 2
_ID_IN_PATH = re.compile(r"(?<=/)[0-9a-f]{12,}|(?<=/)[0-9]+")
_DESTROYS = re.compile(r"[0-9a-f]+(?=/(?:delete|cancel)$)")


class Offer(NamedTuple):
    method: str
    address: str
    fields: tuple = ()

    @property
    def kind(self):
        """It is the same for the offers that differ only in their ids and values."""
        address = urlsplit(self.address)
        names = {name for name, _ in (*parse_qsl(address.query), *self.fields)}
        return self.method, _ID_IN_PATH.sub("ID", address.path), *sorted(names)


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
        elif tag == "button":
            self._buttons.append((given.get("formaction"), field))
        elif tag == "input" and given.get("type") in ("checkbox", "radio"):
            self._fields += field if "checked" in given else []
        elif tag in ("input", "textarea"):
            self._fields += [(name, value or "x" * ("required" in given)) for name, value in field]
        for name in ("href", "data-refresh"):
            if name in given:
                assert given[name], f"{self.address} has a link to nowhere"
                self._offer("GET", given[name])

    def handle_endtag(self, tag):
        self._code = None
        if tag == "form":
            for action, field in self._buttons:
                method = self._form.get("method", "get").upper()
                self._offer(method, action or self._form.get("action", ""), self._fields + field)

    def handle_data(self, data):
        if self._code is None:
            self._texts.append(data)
        elif self._code == "application/json":  # The script makes links of these.
            for url in re.findall(r'"url":("(?:[^"\\]|\\.)+")', data):
                self._offer("GET", json.loads(url))

    def _offer(self, method, address, fields=()):
        address = urljoin(self.address, address).partition("#")[0]
        if address.startswith("/"):
            self.offers.append(Offer(method, address, tuple(fields)))


def crawl(web, *starts):
    """Yields each offer that was taken up, with the page that made it, its status and its page."""
    waiting = deque((Offer("GET", start), None) for start in starts)
    seen, visits = set(), Counter()
    while waiting:
        offer, origin = waiting.popleft()
        if offer in seen or visits[offer.kind] >= _VISITS_PER_KIND:
            continue
        seen.add(offer)
        visits[offer.kind] += 1
        reply = _take_up(web, offer)
        is_page = "text/html" in reply.headers.get("content-type", "")
        is_shown = is_page and "content-disposition" not in reply.headers
        page = Page(offer.address, reply.body.decode() if is_shown else "")
        if location := reply.headers.get("location"):
            page.offers.append(Offer("GET", location.partition("#")[0]))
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
        if origin and (status in (401, 403) or status >= 500):
            faults.append(f"{origin} offers {offer.method} {offer.address}, which gives {status}")
        faults += [f"{offer.address} says {said}" for said in COMMAND_LINE.findall(page.text)]
    return faults
