"""Deciding in the console: previews, their confirmation, undo, and the rights to do so."""

import pytest

import graphexp
from graphexp import Client, Decision, datasets
from tests.support.crawling import Page
from tests.support.servers import running
from tests.support.web import Web

RIGHTS = {
    "ana": "explain,decide",
    "bo": "explain,decide",
    "reader": "explain",
    "source": "ingest",
    "backoffice": "decide",
    "all": "explain,ingest,decide",
}


def token_of(name):
    return f"{name}-token-0123456789"


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deciding")
    reviews = datasets.synthetic(reviews=1500, reviewers=900, products=12).reviews
    table = datasets.with_planted_ring(reviews, accounts=5, devices=1)
    graphexp.build_reviews(table, links={"device": "device"}, out=folder / "store", store=True)
    lines = [f"{name}: {rights} {token_of(name)}" for name, rights in RIGHTS.items()]
    (folder / "tokens").write_text("\n".join(lines))
    settings = {"live": True, "worker_count": 1, "http_port": 0}
    flags = "--tokens", folder / "tokens"
    with running(folder / "store", folder, service_flags=flags, **settings) as stack:
        yield stack


@pytest.fixture(scope="module")
def client(stack):
    with Client(stack.address, token=token_of("all")) as client:
        yield client


class Moderator:
    """One browser, without its screen."""

    def __init__(self, stack, name, browser="0123456789abcdef"):
        cookie = f"graphexp_browser={browser}"
        self.web = Web(stack.console_url, token_of(name)).with_headers(cookie=cookie)

    def read(self, reply):
        if reply.status == 303:
            return self.open(reply.headers["location"])
        page = Page("/", reply.body.decode())
        page.status = reply.status
        return page

    def open(self, address):
        return self.read(self.web.get(address))

    def preview(self, verdict, *targets, **fields):
        return self.read(self.web.post("/decide", verdict=verdict, target=targets, **fields))

    def confirm(self, preview, **changed):
        (form,) = [each for each in preview.offers if each[:2] == ("POST", "/decisions")]
        return self.read(self.web.post("/decisions", **dict(form.fields) | changed))

    def decide(self, verdict, *targets, **fields):
        return self.confirm(self.preview(verdict, *targets, **fields))

    def preview_undo(self, page):
        return self.open(undo_links(page)[0])


def undo_links(page):
    return [each.address for each in page.offers if each.address.startswith("/decisions/undo")]


@pytest.fixture
def ana(stack):
    return Moderator(stack, "ana")


def test_smoke(ana, client):
    client.ingest([Decision(target_id="ring1-0", spam=False, reason="known", expires="2100-01-01")])
    p = ana.preview(
        "spam", "reviewer:ring0", "review:ring1-0", "review:nope", reason="bought", back="/live"
    )
    print(p.text)
    done = ana.confirm(p)
    print(done.text)
    print(ana.confirm(p).text)
    u = ana.preview_undo(done)
    print(u.text)
    print(ana.confirm(u).text)
    print(ana.open("/decisions").text)
