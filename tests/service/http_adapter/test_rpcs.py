"""Each RPC is called over HTTP and over gRPC on one live stack, and the two must agree."""

import json

import pytest
from connectrpc.client import ConnectClientSync
from connectrpc.compat import google_protobuf_binary_codec
from connectrpc.method import IdempotencyLevel, MethodInfo, StreamType
from google.protobuf import json_format
from grpc import RpcError, insecure_channel

from graphexp import Client
from graphexp.runtime.job_queue.audits.audit_store import audit_id_for
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1.audit_pb2_grpc import AuditServiceStub
from graphexp_service.core.operations import SERVICE
from tests.support.commands import graphexp
from tests.support.detectors import detector
from tests.support.live import spam_review, store_from
from tests.support.servers import events, metric, running, stopped
from tests.support.tools import eventually
from tests.support.web import RPC, Web

AUDIT = "the audit's id"
SNAPSHOT = "the serving snapshot's id"
LABEL = {"label": {"reviewId": "r1", "spam": True}}
FRESH = {"reviewerId": "nobody", "productId": "p1", "prior": 0.9}
SAME_AUDIT = {"idempotencyKey": "once", "options": {"targetIds": ["r1", "r2", "r3"]}}
TWIN = {"reviewId": "7b5557cb6f16c559", "reviewerId": "new0", "productId": "p1", "prior": 0.999}
ANSWERED = [
    ("Explain", {"targetId": "r1"}),
    ("Explain", {"target_id": "p1", "kind": "product", "options": {"method": "METHOD_GE_L"}}),
    ("Explain", {"freshReview": FRESH, "minPosition": "2"}),
    ("SubmitAudit", SAME_AUDIT),
    ("GetAudit", {"auditId": AUDIT}),
    ("ListAudits", {}),
    ("CancelAudit", {"auditId": AUDIT}),
    ("DeleteAudit", {"auditId": audit_id_for("unwanted")}),
    ("StreamAuditResults", {"auditId": AUDIT, "cursor": 1}),
    ("StreamAuditResults", {"auditId": AUDIT, "arrow": True}),
    ("GetSnapshot", {}),
    ("Ingest", {"events": [LABEL, {"removal": {"reviewId": "nobody"}}]}),
    ("Screen", {"review": {**TWIN, "reviewId": "new0"}, "options": {"size": 3}}),
    ("FindTwins", {"reviews": [TWIN, {}, {**TWIN, "time": "Infinity"}]}),
    ("Erase", {"reviewerIds": ["erased-before"]}),
    ("WatchVerdicts", {"after": "0"}),
    ("DescribeReviews", {"reviewIds": ["new0", "nobody", "r1"]}),
    ("GetAppeal", {"reviewId": "new0", "on": 4e9}),
    ("ListCampaigns", {"state": "all", "top": 3}),
    ("ListDetectors", {}),
    ("AddShadow", {"detectorJson": json.dumps(detector()), "name": "next"}),
    ("PromoteShadow", {"name": "next", "dryRun": True}),
    ("RollBack", {"snapshotId": SNAPSHOT}),
]
REFUSED = [
    ("Explain", {"targetId": "<b>nöbody"}, 404),
    ("Explain", {"targetId": "r1", "options": {"size": 99}}, 400),
    ("Explain", {"targetId": "r1", "minPosition": "99999"}, 400),
    ("SubmitAudit", {"options": {"by": ["colour"]}}, 400),
    ("SubmitAudit", {"options": {"targetIds": ["r1"] * 11}}, 400),
    ("GetAudit", {"auditId": "none"}, 404),
    ("ListAudits", {"pageSize": -1}, 400),
    ("CancelAudit", {"auditId": "none"}, 404),
    ("DeleteAudit", {"auditId": "../none"}, 404),
    ("StreamAuditResults", {"auditId": AUDIT, "cursor": 4}, 200),
    ("GetSnapshot", {"snapshotId": "0" * 16}, 404),
    ("Ingest", {"events": [LABEL] * 1025}, 400),
    ("Screen", {"review": {**TWIN, "reviewId": "r1"}}, 400),
    ("FindTwins", {"reviews": [{}] * 10_001}, 400),
    ("Erase", {"digests": ["u1"]}, 400),
    ("WatchVerdicts", {"after": "99999"}, 200),
    ("DescribeReviews", {"reviewIds": ["r1"] * 1025}, 400),
    ("GetAppeal", {"reviewId": "r1", "template": "ground = 1"}, 400),
    ("ListCampaigns", {"campaignId": "none"}, 404),
    ("ListDetectors", {"minPosition": "99999"}, 400),
    ("AddShadow", {"detectorJson": "{"}, 400),
    ("DropShadow", {"name": "../none"}, 404),
    ("PromoteShadow", {"name": "none"}, 404),
    ("RollBack", {}, 404),
]


@pytest.fixture(scope="module")
def stack(reviews, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    flags = "--max-ids", 10, "--max-streams", 2, "--max-message-mib", 1
    settings = {"live": True, "worker_count": 1, "http_port": 0, "metrics_port": 0}
    store = store_from(reviews, folder)
    graphexp("erase", "--snapshot", store, "--reviewer", "erased-before")
    with running(store, folder, service_flags=flags, **settings) as stack:
        yield stack


@pytest.fixture(scope="module")
def web(stack):
    return Web(stack.console_url)


@pytest.fixture(scope="module")
def audit_id(stack, web):
    audit_id = web.call("SubmitAudit", SAME_AUDIT).json["audit"]["auditId"]
    with Client(stack.address) as client:
        client.wait_for_audit(audit_id)
        client.cancel_audit(client.submit_audit(idempotency_key="unwanted").audit_id)
        client.ingest([spam_review(0), spam_review(1)])
        web.call("Ingest", {"events": [LABEL]})
        eventually(lambda: client.live_status().applied_position == 3)
    return audit_id


def with_audit(request, audit_id):
    return {name: audit_id if value == AUDIT else value for name, value in request.items()}


def over_grpc(stack, rpc, request):
    """The responses. Of a stream without end, the first two."""
    method = SERVICE.methods_by_name[rpc]
    message = json_format.ParseDict(request, getattr(pb, method.input_type.name)())
    with insecure_channel(stack.address) as channel:
        answer = getattr(AuditServiceStub(channel), rpc)(message, timeout=60)
        if not method.server_streaming:
            return [answer]
        return [next(answer), next(answer)] if rpc == "WatchVerdicts" else list(answer)


def await_no_streams(stack):
    eventually(lambda: metric(stack, "service", "graphexp_open_streams") == 0)


def test_the_cases_cover_every_rpc_that_http_can_carry():
    carried = {method.name for method in SERVICE.methods if not method.client_streaming}
    answered = {case[0] for case in ANSWERED} | {"DropShadow"}  # That has a test of its own.
    assert answered == {case[0] for case in REFUSED} == carried


def test_a_shadow_is_dropped_over_http(stack, web):
    with Client(stack.address) as client:
        client.add_shadow(detector(), "unwanted")
        assert web.call("DropShadow", {"name": "unwanted"}).json == {}
        assert "unwanted" not in [entry.name for entry in client.list_detectors().detectors]


@pytest.mark.parametrize(("rpc", "given"), ANSWERED, ids=[case[0] for case in ANSWERED])
def test_the_answers_are_equal(stack, web, audit_id, rpc, given):
    request, method = with_audit(given, audit_id), SERVICE.methods_by_name[rpc]
    if SNAPSHOT in request.values():
        request = {"snapshotId": web.call("GetSnapshot", {}).json["snapshot"]["snapshotId"]}
    expected = over_grpc(stack, rpc, request)
    if method.server_streaming:
        messages = web.stream(rpc, request)
        answers = [next(messages) for _ in expected]
        assert rpc == "WatchVerdicts" or list(messages) == [{}]
    else:
        answers = [web.call(rpc, request).json]
    response_class = getattr(pb, method.output_type.name)
    assert [json_format.ParseDict(answer, response_class()) for answer in answers] == expected
    assert any(response.ByteSize() for response in expected)


@pytest.mark.parametrize(("rpc", "given", "status"), REFUSED, ids=[case[0] for case in REFUSED])
def test_the_errors_match(stack, web, audit_id, rpc, given, status):
    request = with_audit(given, audit_id)
    await_no_streams(stack)
    with pytest.raises(RpcError) as raised:
        over_grpc(stack, rpc, request)
    if SERVICE.methods_by_name[rpc].server_streaming:
        error = next(web.stream(rpc, request))["error"]
    else:
        reply = web.call(rpc, request)
        error = reply.json
        assert reply.status == status
    assert error == {"code": raised.value.code().name.lower(), "message": raised.value.details()}


def test_a_connect_client_gets_the_same_in_protobuf(stack, audit_id):
    explain = MethodInfo(
        name="Explain",
        service_name=SERVICE.full_name,
        input=pb.ExplainRequest,
        output=pb.ExplainResponse,
        idempotency_level=IdempotencyLevel.UNKNOWN,
        stream_type=StreamType.UNARY,
    )
    address = stack.console_url.removesuffix("/")
    with ConnectClientSync(address, codec=google_protobuf_binary_codec()) as client:
        answer = client.execute_unary(request=pb.ExplainRequest(target_id="r1"), method=explain)
    assert [answer] == over_grpc(stack, "Explain", {"targetId": "r1"})


def test_false_is_written_out(web):
    request = {"targetId": "r1", "threshold": 1}
    assert web.call("Explain", request).json["explanation"]["verdict"]["flagged"] is False


@pytest.mark.parametrize(
    ("rpc", "body", "content_type", "status", "words"),
    [
        ("Explain", '{"target": "r1"}', "application/json", 400, "no field named"),
        ("Explain", '{"targetId": ', "application/json", 400, "not a valid ExplainRequest"),
        ("Explain", "[]", "application/json", 400, "not a JSON object"),
        ("Explain", '{"options":' * 50_000, "application/json", 400, "not a valid"),
        ("Explain", b"\xff\xfe", "application/json", 400, "not a valid"),
        ("Explain", b"\xff\xfe", "application/proto", 400, "not a valid"),
        ("Explain", " " * (1 << 20) + "{}", "application/json", 429, "larger than"),
        ("Explain", "{}", "text/plain", 415, "application/json"),
        ("Explain", "", "application/grpc", 415, "application/json"),
        ("WatchVerdicts", "{}", "application/json", 415, "application/connect+json"),
        ("IngestStream", "{}", "application/connect+json", 501, "Call Ingest, or use gRPC"),
        ("Explane", "{}", "application/json", 404, "no such RPC"),
    ],
    ids=range(12),
)
def test_a_malformed_call_is_told_what_is_wrong(web, rpc, body, content_type, status, words):
    reply = web.send("POST", RPC + rpc, body, content_type)
    assert reply.status == status and words in reply.json["message"]


def test_streams_of_both_kinds_share_one_limit_and_leaving_frees_a_place(stack, web):
    await_no_streams(stack)
    watches = [web.stream("WatchVerdicts", {}) for _ in range(2)]
    assert all("position" in next(watch) for watch in watches)
    assert "--max-streams" in next(web.stream("WatchVerdicts", {}))["error"]["message"]
    with pytest.raises(RpcError, match="--max-streams"):
        over_grpc(stack, "WatchVerdicts", {})
    for watch in watches:
        watch.close()
    await_no_streams(stack)


def test_a_call_is_counted_and_logged_as_over_grpc_and_keeps_its_deadline(stack, web):
    def counted(status):
        return metric(stack, "service", "graphexp_requests_total", method="Explain", status=status)

    before = counted("OK")
    reply = web.with_headers(x_request_id="mine").call("Explain", {"targetId": "r1"})
    assert reply.headers["x-request-id"] == "mine" and counted("OK") == before + 1
    assert eventually(lambda: events(stack, "explained", request_id="mine"))
    with stopped(stack.workers[0]):
        late = web.with_headers(connect_timeout_ms="100").call("Explain", {"targetId": "r1"})
    assert (late.status, late.json["code"]) == (504, "deadline_exceeded")
    assert counted("DEADLINE_EXCEEDED") == 1


def test_a_signal_ends_open_streams_and_nothing_has_logged_an_error(stack, web):
    watch = web.stream("WatchVerdicts", {})
    next(watch)
    stack.service.send_signal()
    assert list(watch)[-1]["error"]["code"] == "unavailable"
    assert stack.service.wait_or_kill() == 0
    assert events(stack, level="error") == []
