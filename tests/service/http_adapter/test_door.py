"""Who gets in over HTTP. The routes come from the app itself, so a new one is tested too."""

import re
from dataclasses import replace

import pytest
from starlette.datastructures import Headers

from graphexp.errors import InputError, PermissionDeniedError
from graphexp.runtime.daemon.follower import SnapshotFollower
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp_service.access import Access
from graphexp_service.core.auth.rights import ALLOWED_BY, Right, operation_of
from graphexp_service.core.backend import Backend
from graphexp_service.core.limits import Limits
from graphexp_service.http_adapter.app import new_app
from graphexp_service.http_adapter.guards import KnownHosts
from graphexp_service.http_adapter.server import listen
from tests.support.servers import events, running
from tests.support.web import RPC, Web

TOKENS = {right: f"{right}-token-0123456789" for right in Right}
ANALYST = "analyst-token-0123456789"
OPEN = {"/sign-in", "/sign-out", "/livez", "/readyz"}


@pytest.fixture(scope="module")
def token_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("door") / "tokens"
    lines = [f"{right} {token}" for right, token in TOKENS.items()]
    path.write_text("\n".join([*lines, f"ana: {','.join(Right)} {ANALYST}"]))
    return path


@pytest.fixture(scope="module")
def stack(reviews, token_file):
    flags = "--tokens", token_file, "--allowed-hosts", "Audit.example.test, other.test"
    settings = {"worker_count": 1, "http_port": 0, "service_flags": flags}
    with running(reviews, token_file.parent, **settings) as stack:
        yield stack
        assert events(stack, level="error") == []


@pytest.fixture(scope="module")
def web(stack):
    return Web(stack.console_url)


@pytest.fixture(scope="module")
def analyst(web):
    return replace(web, token=ANALYST).signed_in()


@pytest.fixture(scope="module")
def routes(stack, reviews):
    """Each method and path, with something for the parts that vary."""
    address, follower = RedisAddress(stack.redis_url), SnapshotFollower(reviews.path)
    backend = Backend(address, Keys(), follower, Limits())
    app = new_app(backend, Access(None, None), KnownHosts("127.0.0.1", ""), None)
    paths = [(route, re.sub(r"{\w+}", "1", route.path)) for route in app.routes]
    return [(method, path) for route, path in paths for method in sorted(route.methods)]


def test_without_a_right_token_or_session_only_signing_in_or_out_and_health_answer(
    web, analyst, routes
):
    name, session = analyst.headers["cookie"].split("=")
    signed_out = replace(web, token=ANALYST).signed_in()
    signed_out.post("/sign-out")
    ended = signed_out.headers["cookie"].split("=")[1]
    sessions = ANALYST, ended, f"{session.rpartition('.')[0]}.{'0' * 64}"
    strangers = [web, replace(web, token="wrong")]
    strangers += [web.with_headers(cookie=f"{name}={session}") for session in sessions]
    assert len(routes) > 45 and {path for _, path in routes} > OPEN
    for method, path in [*routes, ("GET", "/no-such-page")]:
        if path not in OPEN:
            assert {each.send(method, path).status for each in strangers} == {401}, path
            in_browser = web.with_headers(accept="text/html").send(method, path)
            assert in_browser.headers["location"].startswith("/sign-in") and not in_browser.body
    assert [web.get(path).status for path in OPEN - {"/sign-out"}] == [200] * 3
    assert {each.post("/sign-out").status for each in strangers} == {303}
    assert analyst.get("/").status == 200


def rights_for(method, path):
    """Those of which one is enough. None of them is, for a view that needs two."""
    if path == f"{RPC}Screen":
        return set()
    if path.startswith(RPC):
        return set(ALLOWED_BY[operation_of(path.removeprefix(RPC))])
    if path == "/":
        return set(TOKENS)
    if path in ("/live", "/parts/changes", "/parts/rates", "/parts/comparison"):
        return {"explain", "audit"}
    if "/detectors" in path:
        return {"detectors"} if method == "POST" else {"explain", "audit", "detectors"}
    if path.startswith("/labelling") and (method == "POST" or path.count("/") == 3):
        return set()
    if path.startswith("/deci") and (method == "POST" or path.endswith("/undo")):
        return set()
    if path == "/reviews" or (path.startswith("/campaign") and method == "POST"):
        return set()
    return {"audit"} if "/audits" in path or "/labelling" in path else {"explain"}


def test_each_route_needs_the_right_of_its_rpc(web, analyst, routes):
    sessions = {right: replace(web, token=token).signed_in() for right, token in TOKENS.items()}
    for method, path in routes:
        if path not in OPEN:
            allowed = {
                right for right, each in sessions.items() if each.send(method, path).status != 403
            }
            assert allowed == rights_for(method, path), (method, path)
            assert analyst.send(method, path).status not in (401, 403, 500)


def test_a_foreign_host_or_another_site_is_refused_on_every_route(analyst, routes):
    for headers in (
        {"host": "attacker.test"},
        {"host": "127.0.0.1.attacker.test"},
        {"origin": "http://attacker.test"},
        {"origin": "http://127.0.0.1:1"},
        {"origin": "null"},
        {"sec_fetch_site": "cross-site", "sec_fetch_dest": "iframe"},
        {"sec_fetch_site": "same-site", "sec_fetch_dest": "empty"},
    ):
        refused = analyst.with_headers(**headers)
        assert {refused.send(method, path).status for method, path in routes} == {403}, headers


def test_another_site_may_link_to_a_page_but_not_post_a_form(analyst):
    led_here = analyst.with_headers(sec_fetch_site="cross-site", sec_fetch_dest="document")
    assert led_here.get("/review?id=r1").status == 200
    assert led_here.post("/audits").status == 403


def test_our_own_names_and_pages_are_let_in(web):
    caller = replace(web, token=ANALYST)
    for host in ("localhost:1", "[::1]:1", "audit.example.test", "OTHER.test.:443"):
        own_page = caller.with_headers(host=host, origin=f"https://{host}")
        assert own_page.call("GetSnapshot", {}).status == 200


@pytest.mark.parametrize(
    ("listening_on", "host", "is_known"),
    [
        ("127.0.0.1", "192.0.2.1", False),
        ("::1", "", False),
        ("0.0.0.0", "192.0.2.1:8051", True),
        ("0.0.0.0", "attacker.test", False),
        ("0.0.0.0", "localhost@attacker.test", False),
        ("audit.test", "audit.test:8051", True),
    ],
)
def test_beyond_loopback_an_address_passes_but_a_name_must_be_given(listening_on, host, is_known):
    try:
        KnownHosts(listening_on, "").check(Headers({"host": host}))
    except PermissionDeniedError as error:
        assert not is_known and "--allowed-hosts" in str(error)
    else:
        assert is_known


def test_an_unusable_name_or_port_stops_the_service_with_the_remedy(stack):
    with pytest.raises(InputError, match="no scheme or wildcard"):
        KnownHosts("127.0.0.1", "https://audit.test")
    taken = int(stack.console_url.strip("/").rpartition(":")[2])
    with pytest.raises(InputError, match="another --http-port"):
        listen("127.0.0.1", taken)
    with listen("127.0.0.1", taken, or_any_free=True) as other:
        assert other.getsockname()[1] != taken


def test_signing_in_gives_a_guarded_cookie_that_does_not_hold_the_token(stack, web):
    refused = web.post("/sign-in", token="wrong")
    assert refused.status == 401 and "set-cookie" not in refused.headers
    cookie = web.post("/sign-in", token=f" {ANALYST}\n").headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=lax" in cookie and ANALYST not in cookie
    assert events(stack, "signed in", caller="ana") and events(stack, "sign-in refused")


@pytest.mark.parametrize(
    "wanted", ["//attacker.test", "/%5Cattacker.test", "/%09/a.test", "http://a"]
)
def test_signing_in_leads_to_no_other_site(web, wanted):
    assert web.post(f"/sign-in?next={wanted}", token=ANALYST).headers["location"] == "/"


def test_every_page_has_a_strict_policy(web, analyst):
    for reply in (web.get("/sign-in"), analyst.get("/"), analyst.get("/review?id=nobody")):
        policy = reply.headers["content-security-policy"]
        assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
        assert "unsafe" not in policy and reply.headers["x-content-type-options"] == "nosniff"


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/live", 200, "needs a live graph"),
        ("/labelling", 200, "needs a live graph"),
        ("/review", 400, "has no id"),
        ("/review?id=%ff%00", 404, "has no review"),
        ("/node?id=r1", 400, "no kind"),
        ("/product?id=p1&page=-1", 400, "no whole number"),
        ("/product?id=p1&page=999", 200, "The list ends on"),
        ("/search?id=" + "x" * 2000, 200, "Nothing has the id"),
        ("/audits?before=soon", 400, "unusable"),
        ("/audits/none/rows.csv", 404, "There is no audit"),
    ],
    ids=range(10),
)
def test_a_frozen_graph_or_a_wrong_address_gets_a_page_that_says_so(analyst, path, status, words):
    reply = analyst.get(path)
    assert reply.status == status and words in reply.text


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ({"top": "10%"}, "Give a number"),
        ({"top": "nan"}, "Give above 0"),
        ({"top": "5", "threshold": "0.5"}, "Give one of them"),
        ({"threshold": "2"}, "from 0 to 1"),
        ({"by": "x" * 70_000}, "Enter less"),
    ],
    ids=range(5),
)
def test_a_wrong_audit_is_refused_with_the_remedy(analyst, form, words):
    reply = analyst.post("/audits", **form)
    assert reply.status == 400 and words in reply.text


def test_a_part_that_has_not_changed_is_not_sent_again(analyst):
    tag = analyst.get("/parts/audits?before=1").headers["etag"]
    knowing = analyst.with_headers(if_none_match=tag)
    assert [knowing.get(f"/parts/audits?before={n}").status for n in (1, 2)] == [304, 200]
