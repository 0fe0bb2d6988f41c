import ssl
from contextlib import suppress
from pathlib import Path

import grpc
import pytest
import trustme

from graphexp import Client
from graphexp.errors import AuthenticationError, InputError, PermissionDeniedError, UnavailableError
from graphexp.runtime.daemon.secret_files import read_secret
from graphexp.v1 import audit_pb2 as pb
from graphexp_service.access import Access
from graphexp_service.core.auth.rights import ALLOWED_BY, DECIDE, REFLECTION, operation_of
from graphexp_service.core.auth.tokens import Tokens
from graphexp_service.core.operations import OPERATIONS, SERVICE
from graphexp_service.grpc_adapter.rights_check import RightsCheck
from tests.support.commands import run_daemon
from tests.support.servers import Server, binary_of, events, is_serving, running
from tests.support.tools import free_port, run_async
from tests.support.web import Web

EXPLAINER, AUDITOR, PASSWORD = "explainer-0123456789", "auditor-0123456789", "hunter2-in-redis"
INGESTER = "ingester-0123456789"
EXPLAIN_RPCS = {"Explain", "ExplainStream", "ListCampaigns", "DescribeReviews", "GetAppeal"}
DETECTOR_RPCS = {"AddShadow", "DropShadow", "PromoteShadow", "RollBack"}
INGEST_RPCS = {"Ingest", "IngestStream", "FindTwins"}
AUDIT_RPCS = {"SubmitAudit", "GetAudit", "ListAudits", "StreamAuditResults", "CancelAudit"}
AUDIT_RPCS.add("DeleteAudit")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("secrets"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca")
    for name, issuer, identity in (
        ("server", authority, "127.0.0.1"),
        ("client", authority, "127.0.0.1"),
        ("unlisted", authority, "unlisted.test"),
        ("stranger", trustme.CA(), "127.0.0.1"),
    ):
        issued = issuer.issue_cert(identity)
        issued.cert_chain_pems[0].write_to_path(folder / name)
        issued.private_key_pem.write_to_path(folder / f"{name}.key")
    (folder / "tokens").write_text(
        f"\ufeff# rights token\r\nexplain {EXPLAINER}\r\n\r\naudit {AUDITOR}\r\ningest {INGESTER}"
    )
    (folder / "rights").write_text("explain,audit 127.0.0.1")
    return folder


def test_tokens_carry_separate_rights_and_only_health_is_open(reviews, files, tmp_path):
    with running(
        reviews, tmp_path, worker_count=1, service_flags=["--tokens", files / "tokens"]
    ) as stack:
        assert is_serving(stack.address)
        service = pb.DESCRIPTOR.services_by_name["AuditService"]
        paths = [f"/{service.full_name}/{method.name}" for method in service.methods]
        paths.append("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo")
        with grpc.insecure_channel(stack.address) as channel:
            for path in paths:
                for metadata in (
                    [],
                    [("authorization", "Bearer wrong")],
                    [("authorization", AUDITOR)],
                ):
                    with pytest.raises(grpc.RpcError) as raised:
                        list(channel.unary_stream(path)(b"", metadata=metadata))
                    assert raised.value.code().name == "UNAUTHENTICATED"
            for token, denied in (
                (EXPLAINER, AUDIT_RPCS | INGEST_RPCS),
                (AUDITOR, EXPLAIN_RPCS | INGEST_RPCS),
                (INGESTER, EXPLAIN_RPCS | AUDIT_RPCS | {"WatchVerdicts", "ListDetectors"}),
            ):
                codes = {path.rpartition("/")[2]: status_of(channel, path, token) for path in paths}
                assert {
                    rpc for rpc, code in codes.items() if code == "PERMISSION_DENIED"
                } == denied | {"Screen", "Erase"} | DETECTOR_RPCS
        explainer, auditor = (Client(stack.address, token=token) for token in (EXPLAINER, AUDITOR))
        assert explainer.explain("r1").snapshot_id == auditor.run_audit(ids=["r1"]).snapshot_id
        assert explainer.get_snapshot() == auditor.get_snapshot()
        for refused in (explainer.submit_audit, lambda: list(auditor.explain_stream(["r1"]))):
            with pytest.raises(PermissionDeniedError, match="right"):
                refused()
        with pytest.raises(InputError, match="Start it with --live"):
            Client(stack.address, token=INGESTER).ingest([])
        with pytest.raises(AuthenticationError, match="Bearer"):
            Client(stack.address).explain("r1")
    log = Path(stack.log.name).read_text()
    assert EXPLAINER not in log and AUDITOR not in log


def test_an_rpc_that_the_table_of_rights_lacks_is_denied_to_every_token(files):
    async def answer(_request, _context):
        return b""

    async def statuses():
        handler = {"Unlisted": grpc.unary_unary_rpc_method_handler(answer)}
        foreign = {"Explain": grpc.unary_unary_rpc_method_handler(answer)}
        server = grpc.aio.server(
            handlers=[
                grpc.method_handlers_generic_handler(SERVICE.full_name, handler),
                grpc.method_handlers_generic_handler("other.Service", foreign),
            ],
            interceptors=[RightsCheck(Access(None, Tokens(files / "tokens")))],
        )
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        paths = f"/{SERVICE.full_name}/Unlisted", "/other.Service/Explain", "/other.Service/Absent"
        async with grpc.aio.insecure_channel(f"127.0.0.1:{port}") as channel:
            codes = [
                await channel.unary_unary(path)(b"", metadata=[bearer(token)]).code()
                for path in paths
                for token in (EXPLAINER, AUDITOR)
            ]
        await server.stop(0)
        return [code.name for code in codes]

    assert run_async(statuses()) == ["PERMISSION_DENIED"] * 4 + ["UNIMPLEMENTED"] * 2


def test_every_rpc_has_an_operation_and_a_right():
    rpcs = {method.name for method in SERVICE.methods}
    assert set(OPERATIONS) == rpcs
    assert set(ALLOWED_BY) == {*map(operation_of, rpcs), "Ingest", DECIDE, REFLECTION}


def status_of(channel, path, token):
    call = channel.unary_stream(path)(b"", metadata=[bearer(token)])
    with suppress(grpc.RpcError):
        list(call)
    return call.code().name


def bearer(token):
    return "authorization", f"Bearer {token}"


def test_mutual_tls_in_front_and_tls_with_a_password_behind(reviews, files, tmp_path):
    port = free_port()
    tls = [f"tls-port {port}", f"tls-cert-file {files}/server", f"tls-key-file {files}/server.key"]
    settings = *tls, "tls-auth-clients no", f"requirepass {PASSWORD}"
    url = f"rediss://:{PASSWORD}@127.0.0.1:{port}?ssl_ca_certs={files}/ca&protocol=3"
    flags = [
        "--tls-cert",
        files / "server",
        "--tls-key",
        files / "server.key",
        "--tls-client-ca",
        files / "ca",
        "--certificate-rights",
        files / "rights",
    ]
    with (
        Server(binary_of("redis"), tmp_path, *settings, login=f":{PASSWORD}@"),
        running(
            reviews, tmp_path, worker_count=1, redis=url, service_flags=flags, http_port=0
        ) as stack,
    ):
        context = ssl.create_default_context(cafile=files / "ca")
        context.load_cert_chain(files / "client", files / "client.key")
        assert Web(stack.console_url, context=context).call("SubmitAudit", {}).status == 200
        with Client(
            stack.address, ca=files / "ca", cert=files / "client", key=files / "client.key"
        ) as client:
            assert client.explain("r1").snapshot_id == client.run_audit(ids=["r1"]).snapshot_id
        # Without --tokens a token means nothing, and there is no form to lead a browser to.
        unlisted = ssl.create_default_context(cafile=files / "ca")
        unlisted.load_cert_chain(files / "unlisted", files / "unlisted.key")
        page = Web(stack.console_url, AUDITOR, unlisted).with_headers(accept="text/html").get("/")
        assert page.status == 403 and "setting “certificate-rights”" in page.text
        own = {"ca": files / "ca", "cert": files / "unlisted", "key": files / "unlisted.key"}
        with (
            pytest.raises(PermissionDeniedError, match=r"unlisted\.test"),
            Client(stack.address, token=AUDITOR, **own) as client,
        ):
            client.get_snapshot()
        stranger = {"ca": files / "ca", "cert": files / "stranger", "key": files / "stranger.key"}
        for wrong in ({}, {"ca": files / "ca"}, stranger):
            with (
                pytest.raises(UnavailableError),
                Client(stack.address, retry_for=0, **wrong) as client,
            ):
                client.explain("r1")
    assert len(events(stack, "audit accepted", caller="127.0.0.1")) == 2
    assert PASSWORD not in Path(stack.log.name).read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_secret_is_read_as_editors_save_it_and_an_empty_one_is_refused(tmp_path, encoding):
    (tmp_path / "secret").write_text("pässword\r\n", encoding)
    assert read_secret(tmp_path / "secret") == "pässword"
    (tmp_path / "secret").write_text("\n", encoding)
    with pytest.raises(InputError, match="empty"):
        read_secret(tmp_path / "secret")


def refusal(role, *flags):
    done = run_daemon(role, *flags)
    assert done.returncode in (1, 2)
    assert "Traceback" not in done.stderr and PASSWORD not in done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        # With no Redis, the service could not go on to listen even if this guard were missing.
        (["--host", "0.0.0.0"], "--allow-unauthenticated"),
        (["--host", "0.0.0.0", "--http-port", "0"], "--allow-unauthenticated"),
        (["--tls-cert", "server"], "--tls-key"),
        (["--tls-cert", "server", "--tls-key", "client.key"], "TLS files are unusable"),
        (
            ["--tls-cert", "server", "--tls-key", "server.key", "--tls-client-ca", "ca"],
            "--certificate-rights FILE",
        ),
        (["--certificate-rights", "rights"], "--tls-client-ca"),
        (["--tokens", "ca"], "line 1"),
        (["--namespace", "a}b"], "namespace"),
        ([], "unreachable"),
    ],
)
def test_the_service_refuses_to_start_unsafely(reviews, files, monkeypatch, flags, words):
    monkeypatch.chdir(files)
    assert words in refusal(
        "service", "--snapshot", reviews.path, "--redis", f"unix://{files}/none", *flags
    )


def test_a_wrong_password_or_folder_stops_a_worker_with_a_message(reviews, tmp_path):
    with Server(binary_of("valkey"), tmp_path, "requirepass right", login=":right@") as redis:
        wrong = redis.url.replace("right", PASSWORD)
        assert "refused the password" in refusal(
            "worker", "--snapshot", reviews.path, "--redis", wrong
        )
        assert "holds no snapshot" in refusal(
            "worker", "--snapshot", tmp_path, "--redis", redis.url
        )
