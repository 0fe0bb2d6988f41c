"""The rights of client certificates, on a stack that has tokens too."""

import queue
import ssl
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import grpc
import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from graphexp import Client
from graphexp.errors import AuthenticationError, InputError, PermissionDeniedError
from graphexp_service.core.auth.certificates import Certificates
from graphexp_service.core.auth.rights import ALLOWED_BY, operation_of
from graphexp_service.core.operations import SERVICE
from tests.support.live import spam_review, store_from
from tests.support.servers import events, metric, running
from tests.support.tools import eventually
from tests.support.web import RPC, Web

TOKEN = "auditor-token-0123456789"
DNS = x509.DNSName
# The common name of each certificate, and its alternative names.
CERTIFICATES = {
    "explain": ("unused", [DNS("other.test"), x509.UniformResourceIdentifier("spiffe://a/b")]),
    "audit": ("Ana López", []),
    "ingest": ("unused", [x509.RFC822Name("source@shop.test")]),
    "two lines": ("unused", [DNS("second.test"), x509.IPAddress(ip_address("2001:db8::1"))]),
    "leaving": ("unused", [DNS("leaving.test")]),
    "unlisted": ("Ana López", [DNS("unlisted.test")]),
}
RIGHTS = """
detector: explain spiffe://a/b
ana: audit "Ana López"
ingest source@shop.test
first: audit 2001:DB8:0::1
second: ingest second.test
"""


def issue(authority, common_name, alternative_names):
    """A key and its certificate. trustme makes none with a URI, or with only a common name."""
    key_pem = trustme.CA().private_key_pem.bytes()
    key, signing_key = (
        serialization.load_pem_private_key(pem, None)
        for pem in (key_pem, authority.private_key_pem.bytes())
    )
    builder = x509.CertificateBuilder(
        issuer_name=x509.load_pem_x509_certificate(authority.cert_pem.bytes()).subject,
        subject_name=x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)]),
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime.now(UTC) - timedelta(days=1),
        not_valid_after=datetime.now(UTC) + timedelta(days=1),
    )
    if alternative_names:
        builder = builder.add_extension(x509.SubjectAlternativeName(alternative_names), False)
    certificate = builder.sign(signing_key, hashes.SHA256())
    return key_pem + certificate.public_bytes(serialization.Encoding.PEM)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("certificates"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca")
    server = authority.issue_cert("127.0.0.1")
    server.private_key_and_cert_chain_pem.write_to_path(folder / "server")
    for holder, names in CERTIFICATES.items():
        (folder / holder).write_bytes(issue(authority, *names))
    (folder / "rights").write_text(f"{RIGHTS}explain leaving.test", "utf-8")
    (folder / "tokens").write_text(f"by-token: audit {TOKEN}")
    return folder


@pytest.fixture(scope="module")
def stack(reviews, folder):
    files = {"tls-cert": "server", "tls-key": "server", "tls-client-ca": "ca"}
    files |= {"certificate-rights": "rights", "tokens": "tokens"}
    flags = [word for flag, name in files.items() for word in (f"--{flag}", folder / name)]
    settings = {"service_flags": flags, "worker_count": 1, "metrics_port": 0, "http_port": 0}
    with running(store_from(reviews, folder), folder, live=True, **settings) as stack:
        yield stack
        assert {each["event"] for each in events(stack, level="error")} <= {"secret refused"}


class Holder:
    """The ways in which the holder of one certificate can call."""

    def __init__(self, stack, folder, name, token=""):
        self._address, self._token = stack.address, token
        self._authority, self._file = folder / "ca", folder / name
        context = ssl.create_default_context(cafile=self._authority)
        context.load_cert_chain(self._file)
        self.web = Web(stack.console_url, token, context)

    def client(self):
        files = {"ca": self._authority, "cert": self._file, "key": self._file}
        return Client(self._address, token=self._token or None, **files)

    def channel(self):
        own = self._file.read_bytes()
        credentials = grpc.ssl_channel_credentials(self._authority.read_bytes(), own, own)
        return grpc.secure_channel(self._address, credentials)

    def refusals(self):
        """The RPCs that are refused, each with its status. gRPC and HTTP must agree on them."""
        refused = {}
        metadata = [("authorization", f"Bearer {self._token}")] if self._token else []
        with self.channel() as channel:
            for rpc in SERVICE.methods_by_name:
                call = channel.unary_stream(RPC + rpc)(b"", metadata=metadata)
                with suppress(grpc.RpcError):
                    next(call, None)
                call.cancel()
                if call.code().name in ("UNAUTHENTICATED", "PERMISSION_DENIED"):
                    refused[rpc] = call.code().name
        replies = {rpc: self.web.post(RPC + rpc) for rpc in SERVICE.methods_by_name}
        assert refused == {
            rpc: reply.json["code"].upper()
            for rpc, reply in replies.items()
            if reply.status in (401, 403)
        }
        return refused


@pytest.fixture
def holder(stack, folder):
    return lambda name, token="": Holder(stack, folder, name, token)


def denied_with(*rights):
    lacking = [
        rpc for rpc in SERVICE.methods_by_name if ALLOWED_BY[operation_of(rpc)].isdisjoint(rights)
    ]
    lacking += ["Screen"] * ("explain" not in rights)
    return dict.fromkeys(lacking, "PERMISSION_DENIED")


ALL_UNAUTHENTICATED = dict.fromkeys(SERVICE.methods_by_name, "UNAUTHENTICATED")


def test_a_certificate_has_the_rights_of_its_lines_and_no_others(holder):
    for right in ("explain", "audit", "ingest"):
        assert holder(right).refusals() == denied_with(right)
    assert holder("two lines").refusals() == denied_with("audit", "ingest")
    assert holder("unlisted").refusals() == ALL_UNAUTHENTICATED
    page = holder("audit").web.get("/audits")
    assert page.status == 200 and "<bdi>ana</bdi>" in page.text and "/sign-out" not in page.text
    assert holder("audit").web.get("/review?id=r1").status == 403


def test_reflection_needs_a_right_and_health_needs_none(holder):
    with holder("ingest").channel() as channel:
        assert SERVICE.full_name in ProtoReflectionDescriptorDatabase(channel).get_services()
    with holder("unlisted").channel() as channel:
        with pytest.raises(grpc.RpcError, match=r"unlisted\.test.*--certificate-rights"):
            ProtoReflectionDescriptorDatabase(channel).get_services()
        assert channel.unary_unary("/grpc.health.v1.Health/Check")(b"")
    assert holder("unlisted").web.get("/livez").status == 200


def test_a_token_or_a_session_decides_alone(holder):
    for name in ("ingest", "unlisted"):
        assert holder(name, TOKEN).refusals() == denied_with("audit")
    assert holder("ingest", "wrong").refusals() == ALL_UNAUTHENTICATED
    signed_in = holder("explain", TOKEN).web.signed_in()
    assert [signed_in.get(path).status for path in ("/audits", "/search?id=x")] == [200, 403]
    signed_in.post("/sign-out")
    assert signed_in.get("/").status == 401
    assert replace(signed_in, headers={"authorization": "Basic cHJveHk="}).get("/").status == 200


def test_the_log_names_the_caller_and_the_metrics_count_refusals(stack, holder):
    for caller, name in ((holder("two lines"), "first"), (holder("audit", TOKEN), "by-token")):
        before = len(events(stack, "audit accepted", caller=name))
        with caller.client() as client:
            client.submit_audit(ids=["r1"])
        assert caller.web.call("SubmitAudit", {"options": {"targetIds": ["r1"]}}).status == 200
        assert len(events(stack, "audit accepted", caller=name)) == before + 2
    with holder("ingest").client() as client:
        assert client.ingest([spam_review(0)]).accepted == 1
    assert events(stack, "events ingested", caller="source@shop.test", accepted=1)

    for name, status in (("audit", "PERMISSION_DENIED"), ("unlisted", "UNAUTHENTICATED")):
        labels = {"method": "Ingest", "status": status}
        before = metric(stack, "service", "graphexp_requests_total", **labels)
        holder(name).refusals()
        assert metric(stack, "service", "graphexp_requests_total", **labels) == before + 2


def test_a_call_is_refused_before_its_request_is_read(holder):
    with holder("audit").channel() as channel:
        never_sent = queue.Queue()
        call = channel.stream_unary(RPC + "Explain").future(iter(never_sent.get, None), timeout=60)
        assert call.code().name == "PERMISSION_DENIED"
        never_sent.put(None)
        empty = channel.stream_unary(RPC + "GetAudit").future(iter([]))
        assert empty.code().name == "INVALID_ARGUMENT"


def test_a_changed_file_applies_to_open_connections_and_streams(stack, folder, holder):
    feed, leaving = queue.Queue(), holder("leaving")
    over_http = leaving.web.stream("WatchVerdicts", {})
    assert "position" in next(over_http)
    with leaving.client() as old, holder("unlisted").client() as new:
        answers = old.explain_stream(iter(feed.get, None))
        feed.put("r1")
        assert next(answers).target_id == "r1"
        (folder / "rights").write_text("explain")
        eventually(lambda: events(stack, "secret refused", secret="certificates"))
        assert metric(stack, "service", "graphexp_secret_refused", secret="certificates") == 1
        assert old.explain("r1").target_id == "r1"
        (folder / "rights").write_text(f"{RIGHTS}ingest unlisted.test", "utf-8")
        eventually(lambda: events(stack, "secret reloaded", secret="certificates"))
        assert new.ingest(spam_review(1)).accepted == 1
        with pytest.raises(PermissionDeniedError):
            new.explain("r1")
        feed.put("r2")
        with pytest.raises(AuthenticationError):
            next(answers)
        feed.put(None)
    assert list(over_http)[-1]["error"]["code"] == "unauthenticated"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("detector: detector.test", "line 1"),
        ("detector: explain audit", "line 1"),
        ("ana: audit Ana López", "double quotes"),
        ('ana: audit "Ana', "line 1"),
        ("a: explain a.test\nb: audit a.test", "line 2: .*earlier line.*certificate"),
        ("# nobody", "holds no certificate"),
    ],
)
def test_a_wrong_line_is_refused(tmp_path, text, words):
    (tmp_path / "rights").write_text(text, "utf-8")
    with pytest.raises(InputError, match=words):
        Certificates(tmp_path / "rights")
