"""Signing out, with two replicas of the service on a Redis that allows only the least ACL."""

import itertools
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import expect

from graphexp import Client
from graphexp.runtime.job_queue.connection.keys import Keys
from tests.outputs.views import launched_again
from tests.support.acl import documented_rules
from tests.support.live import spam_review, store_from
from tests.support.replicas import start_another
from tests.support.servers import events, running
from tests.support.tools import eventually
from tests.support.topologies import OneServer
from tests.support.web import Web

TOKEN = "analyst-token-0123456789"
FORMATS = Path(__file__).parents[2] / "formats"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sessions")
    (folder / "tokens").write_text(f"ana: explain,audit,ingest {TOKEN}")
    return folder


@pytest.fixture(scope="module")
def redis(folder):
    with OneServer(folder, "valkey", rules=documented_rules()) as redis:
        yield redis


@pytest.fixture(scope="module")
def stack(reviews, folder, redis):
    settings = {"redis": redis.url, "service_flags": ["--tokens", folder / "tokens"]}
    store = store_from(reviews, folder)
    with running(store, folder, live=True, worker_count=1, http_port=0, **settings) as stack:
        yield stack


@pytest.fixture(scope="module")
def replicas(stack):
    """Both are behind one name."""
    second = start_another(stack.service, "--port", 0)
    try:
        urls = stack.console_url, second.read_announcement().removeprefix("console ")
        yield [Web(url).with_headers(host="localhost") for url in urls]
    finally:
        second.wait_or_kill(0)


def sign_in(replica):
    """The same session, at whichever replica."""
    return replace(replica, token=TOKEN).signed_in().headers["cookie"]


def statuses(replicas, cookie):
    return [each.with_headers(cookie=cookie).get("/audits").status for each in replicas]


def sign_out(replica, cookie):
    return replica.with_headers(cookie=cookie).post("/sign-out")


def test_signing_out_ends_that_session_and_its_streams_on_every_replica(stack, replicas):
    first, second = replicas
    leaving, staying = sign_in(first), sign_in(first)
    assert statuses(replicas, leaving) == [200, 200]
    stream = first.with_headers(cookie=leaving).stream("WatchVerdicts", {})
    assert "position" in next(stream)
    assert "Max-Age=0" in sign_out(second, leaving).headers["set-cookie"]
    assert statuses(replicas, leaving) == [401, 401]
    assert statuses(replicas, staying) == [200, 200]
    with Client(stack.address, token=TOKEN) as client:
        reviews = map(spam_review, itertools.count())
        error = eventually(lambda: client.ingest(next(reviews)) and next(stream).get("error"))
    assert error["code"] == "unauthenticated"
    assert events(stack, "signed out", caller="ana")


def test_signing_in_again_ends_the_session_that_the_browser_had(replicas):
    earlier = sign_in(replicas[0])
    later = sign_in(replicas[1].with_headers(cookie=earlier))
    assert statuses(replicas, earlier) + statuses(replicas, later) == [401, 401, 200, 200]


def test_redis_keeps_a_session_for_12_hours_and_never_has_its_cookie(redis, replicas):
    pattern = Keys().session("*")
    before = set(redis.master.call("KEYS", pattern))
    cookie = sign_in(replicas[0])
    (key,) = set(redis.master.call("KEYS", pattern)) - before
    assert 0 < redis.master.call("TTL", key) <= 12 * 3600
    assert cookie.rpartition(".")[2].encode() not in key + redis.master.call("GET", key)
    redis.master.call("PEXPIREAT", key, 1)
    assert statuses(replicas, cookie) == [401, 401]


@pytest.mark.parametrize("stored", sorted(FORMATS.glob("session-v*")), ids=lambda path: path.name)
def test_a_session_of_any_release_holds_after_an_upgrade(redis, replicas, stored):
    session = json.loads((stored / "session.json").read_text())
    for command in session["redis"]:
        redis.master.call(*command)
    assert statuses(replicas, session["cookie"]) == [200, 200]


@pytest.mark.parametrize("has_cache", [True, False], ids=["back-forward cache", "no cache"])
def test_after_signing_out_neither_back_nor_another_tab_shows_a_page_or_the_token(
    browser, stack, has_cache
):
    with launched_again(browser, has_cache=has_cache) as own_browser:
        context = own_browser.new_context(base_url=stack.console_url)
        context.add_init_script(
            "addEventListener('pageshow', (event) => { if (event.persisted) "
            "localStorage.restored = `${localStorage.restored ?? ''} "
            "${document.body.style.opacity}` })"
        )
        page, other_tab = context.new_page(), context.new_page()

        def go(steps):
            """Returns once the page has come from the service, and has run its script."""
            with page.expect_event("load"):
                page.evaluate("(steps) => { setTimeout(() => history.go(steps)) }", steps)

        page.goto("/review?id=r1")
        page.get_by_label("Token").fill(TOKEN)
        with page.expect_navigation():
            page.get_by_role("button", name="Sign in").click()
        with page.expect_navigation():
            page.get_by_role("link", name="GraphExp Audit").click()
        go(-1)
        assert "r1" in page.locator("h1").inner_text()
        assert page.evaluate("getComputedStyle(document.body).opacity") == "1"
        go(1)
        other_tab.goto("/review?id=r2")
        with page.expect_navigation():
            page.get_by_role("button", name="Sign out").click()

        expect(other_tab.locator("h1")).to_have_text("Sign in", timeout=60_000)
        for _ in range(3):
            go(-1)
            assert page.locator("h1").inner_text() == "Sign in"
            assert page.get_by_label("Token").input_value() == ""
        opacities_when_restored = page.evaluate("localStorage.restored ?? ''").split()
        assert set(opacities_when_restored) == ({"0"} if has_cache else set())


def test_an_older_or_emptied_redis_brings_no_session_back(redis, replicas, tmp_path):
    server = redis.master
    data = Path(server.call("CONFIG", "GET", "dir")[1].decode()) / "appendonlydir"
    ended = sign_in(replicas[0])
    listed = set(server.call("KEYS", Keys().session("*")))
    shutil.copytree(data, tmp_path / "older")
    sign_out(replicas[0], ended)

    server.crash()
    assert statuses(replicas, ended) == [503, 503]
    for refused in (sign_out(replicas[0], ended), replicas[0].post("/sign-in", token=TOKEN)):
        assert refused.status == 503 and "Redis" in refused.text
        assert "set-cookie" not in refused.headers
    shutil.rmtree(data)
    shutil.copytree(tmp_path / "older", data)
    server.restart()
    assert set(server.call("KEYS", Keys().session("*"))) == listed
    eventually(lambda: 503 not in statuses(replicas, ended))
    fresh = [sign_in(replica) for replica in replicas]
    assert [statuses(replicas, cookie) for cookie in fresh] == [[200, 200]] * 2
    assert statuses(replicas, ended) == [401, 401]

    server.call("FLUSHALL")
    assert [statuses(replicas, cookie) for cookie in (ended, *fresh)] == [[401, 401]] * 3
