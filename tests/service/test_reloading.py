"""Secrets are replaced under one running stack, and the log says who did what."""

import queue
import ssl

import pytest
import trustme

from graphexp import Client
from graphexp.errors import AuthenticationError, InputError, UnavailableError
from graphexp_service.core.auth.tokens import Tokens
from tests.support.live import spam_review, store_from
from tests.support.servers import events, metric, running
from tests.support.tools import eventually
from tests.support.topologies import LOGIN, PASSWORD, USER, OneServer
from tests.support.web import Web

OLD, NEW, UNNAMED = (f"{age}-token-0123456789" for age in ("old", "new", "unnamed"))
ALL_RIGHTS = "explain,audit,ingest"


def write_certificates(folder):
    """A new authority, with a certificate for the server and one for a client."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca")
    for name, identity in (("server", "127.0.0.1"), ("client", "detector.test")):
        issued = authority.issue_cert(identity)
        issued.cert_chain_pems[0].write_to_path(folder / name)
        issued.private_key_pem.write_to_path(folder / f"{name}.key")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secrets")
    write_certificates(folder)
    (folder / "tokens").write_text(f"shop: {ALL_RIGHTS} {OLD}\n{ALL_RIGHTS} {UNNAMED}\n")
    (folder / "password").write_text(PASSWORD)
    return folder


@pytest.fixture(scope="module")
def redis(folder):
    with OneServer(folder, "valkey") as redis:
        yield redis


@pytest.fixture(scope="module")
def stack(reviews, folder, redis):
    password = ["--redis-password-file", folder / "password"]
    files = {
        "tls-cert": "server",
        "tls-key": "server.key",
        "tls-client-ca": "ca",
        "tokens": "tokens",
    }
    flags = [word for flag, name in files.items() for word in (f"--{flag}", folder / name)]
    settings = {
        "redis": redis.url.replace(LOGIN, f"{USER}@"),
        "service_flags": flags + password,
        "worker_flags": password,
        "worker_count": 1,
        "metrics_port": 0,
        "http_port": 0,
    }
    with running(store_from(reviews, folder), folder, live=True, **settings) as stack:
        yield stack


@pytest.fixture
def connect(stack, folder):
    def connect(token=UNNAMED):
        files = {"ca": folder / "ca", "cert": folder / "client", "key": folder / "client.key"}
        return Client(stack.address, token=token, **files)

    return connect


def over_https(stack, folder, token=UNNAMED, *, with_certificate=True):
    context = ssl.create_default_context(cafile=folder / "ca")
    if with_certificate:
        context.load_cert_chain(folder / "client", folder / "client.key")
    return Web(stack.console_url, token, context)


def await_event(stack, event, change, *, count=1):
    before = len(events(stack, event))
    change()
    eventually(lambda: len(events(stack, event)) >= before + count, seconds=20)


def test_the_log_names_the_token_that_submits_cancels_or_ingests(stack, connect):
    for token in (OLD, UNNAMED):
        with connect(token) as client:
            client.cancel_audit(client.submit_audit(ids=["r1"]).audit_id)
    with connect(OLD) as client:
        client.ingest([spam_review(0), spam_review(0)])
    for event in ("audit accepted", "audit cancelled"):
        named, unnamed = events(stack, event)
        assert (named["caller"], unnamed["caller"][:6]) == ("shop", "token-")
        assert named["audit_id"] != unnamed["audit_id"]
    assert events(stack, "events ingested", caller="shop", position=1, accepted=1, repeated=1)
    assert "0123456789" not in (stack.snapshot.parent / "stack.log").read_text()


def test_a_new_token_works_and_a_withdrawn_one_ends_its_streams(stack, folder, connect):
    feed, tokens = queue.Queue(), f"shop: {ALL_RIGHTS} {NEW}\n{ALL_RIGHTS} {UNNAMED}\n"
    web = over_https(stack, folder, OLD)
    signed_in, over_http = web.signed_in(), web.stream("WatchVerdicts", {})
    assert signed_in.get("/").status == 200 and "position" in next(over_http)
    with connect(OLD) as old, connect(NEW) as new:
        answers, changes = old.explain_stream(iter(feed.get, None)), old.watch(after=0)
        feed.put("r1")
        assert next(answers).target_id == "r1"
        old.ingest(spam_review(0))
        assert next(changes).review_id == "new0"
        await_event(stack, "secret reloaded", lambda: (folder / "tokens").write_text(tokens))
        assert new.ingest(spam_review(1)).accepted == 1
        feed.put("r2")
        for withdrawn in (lambda: next(answers), lambda: next(changes), old.get_snapshot):
            with pytest.raises(AuthenticationError):
                withdrawn()
        feed.put(None)
    assert list(over_http)[-1]["error"]["code"] == "unauthenticated"
    assert signed_in.get("/").status == 401


def test_a_file_left_with_only_comments_admits_nobody(tmp_path):
    (tmp_path / "tokens").write_text(f"shop: explain {OLD}")
    tokens = Tokens(tmp_path / "tokens")
    (tmp_path / "tokens").write_text(f"# shop: explain {OLD}")
    with pytest.raises(AuthenticationError):
        eventually(lambda: not tokens.grant_for(f"Bearer {OLD}").rights, seconds=20)


def test_an_unusable_change_leaves_the_earlier_secrets_in_use(stack, folder, connect):
    working = connect()
    contents = {folder / name: (folder / name).read_bytes() for name in ("tokens", "server.key")}

    def damage():
        (folder / "tokens").write_text("explain short")
        (folder / "server.key").unlink()

    def mend():
        for path, content in contents.items():
            path.write_bytes(content)

    await_event(stack, "secret refused", damage, count=2)
    with working:
        assert working.get_snapshot().snapshot_id
    assert metric(stack, "service", "graphexp_secret_refused") == 2
    await_event(stack, "secret reloaded", mend, count=2)
    assert metric(stack, "service", "graphexp_secret_refused") == 0


def test_new_certificates_and_a_new_authority_apply_without_a_restart(stack, folder, connect):
    earlier_web = over_https(stack, folder)
    with connect() as earlier:
        await_event(stack, "secret reloaded", lambda: write_certificates(folder))
        with connect() as later:
            assert later.get_snapshot().snapshot_id
        with pytest.raises(UnavailableError):
            earlier.get_snapshot()
    assert over_https(stack, folder).call("GetSnapshot", {}).status == 200
    for refused in (earlier_web, over_https(stack, folder, with_certificate=False)):
        with pytest.raises(OSError):
            refused.get("/livez")


def test_a_session_over_tls_is_never_sent_without_it(stack, folder):
    signing_in = over_https(stack, folder).post("/sign-in", token=UNNAMED)
    assert stack.console_url.startswith("https://")
    assert "Secure" in signing_in.headers["set-cookie"]


def test_a_new_redis_password_applies_to_the_next_connection(stack, folder, redis, connect):
    redis.set_rules(">another")
    await_event(
        stack, "secret reloaded", lambda: (folder / "password").write_text("another"), count=2
    )
    redis.set_rules(f"<{PASSWORD}")
    redis.master.call("CLIENT", "KILL", "USER", USER)
    with connect() as client:
        assert client.explain("r1").target_id == "r1"


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (f"shop: explain {OLD}", "shop"),
        (f"  ana@shop.example :explain, audit\t{OLD}", "ana@shop.example"),
        (f"explain {OLD}\nshop: audit {OLD}", "shop"),
        (f"shop: explain {OLD}\nshop: explain {NEW}", "shop"),
    ],
)
def test_a_token_has_the_name_before_its_colon(tmp_path, text, name):
    (tmp_path / "tokens").write_text(text)
    assert Tokens(tmp_path / "tokens").grant_for(f"Bearer {OLD}").name == name


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"a: explain {OLD}\nb: audit {OLD}", "line 2: .*earlier line.*token"),
        (f"shop explain {OLD}", "line 1: .*name.*colon"),
        (f"shop: {OLD}", "line 1"),
        ("shop:", "line 1"),
        ("# nobody", "holds no token"),
    ],
)
def test_a_wrong_line_is_refused_without_showing_its_token(tmp_path, text, words):
    (tmp_path / "tokens").write_text(text)
    with pytest.raises(InputError, match=words) as raised:
        Tokens(tmp_path / "tokens")
    assert OLD not in str(raised.value)
