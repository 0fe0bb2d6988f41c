"""A client in another language, made from the proto alone, against TLS and tokens."""

import json
import os
import secrets
import shutil
import subprocess
from collections import defaultdict
from pathlib import Path

import pytest
import trustme

import graphexp
from graphexp.runtime.launcher.stack import Stack
from graphexp.v1 import audit_pb2 as pb
from tests.support.tools import tool

HERE = Path(__file__).parent
PROTO = HERE.parents[1] / "proto/graphexp/v1/audit.proto"
RPCS = {method.name for method in pb.DESCRIPTOR.services_by_name["AuditService"].methods}
ALL_RIGHTS = "explain,audit,ingest,erase,detectors"
TOKENS = {rights: secrets.token_hex(16) for rights in ("explain", "audit", ALL_RIGHTS)}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    tool("node")
    folder = tmp_path_factory.mktemp("node")
    skipped = shutil.ignore_patterns("node_modules")
    shutil.copytree(HERE / "node", folder, dirs_exist_ok=True, ignore=skipped)
    options = "--no-package-lock", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline"
    subprocess.run(
        [tool("npm"), "install", "--no-update-notifier", *options], cwd=folder, check=True
    )
    return folder


@pytest.fixture(scope="module")
def reviews(reviews, tmp_path_factory):
    """The same network, in a store of its own."""
    return graphexp.build_reviews(base=reviews, out=tmp_path_factory.mktemp("store"), store=True)


@pytest.fixture(scope="module")
def address(project, reviews):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(project / "ca.pem")
    pem, tokens = project / "server.pem", project / "tokens"
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(pem)
    tokens.write_text("".join(f"{rights} {token}\n" for rights, token in TOKENS.items()))
    flags = "--tokens", tokens, "--tls-cert", pem, "--tls-key", pem
    store = reviews.path.parents[1]
    with Stack(snapshot=store, live=True, worker_count=1, service_flags=flags) as stack:
        yield stack.address.replace("127.0.0.1", "localhost")  # Node's TLS wants a name.


def node(project, token, *arguments):
    environment = {"PATH": os.environ["PATH"], "GRAPHEXP_CA": "ca.pem", "GRAPHEXP_TOKEN": token}
    command = [tool("node"), *arguments]
    done = subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def statuses(project, address, token):
    return node(project, token, "statuses.js", address, PROTO, "health.proto")[0]


@pytest.fixture(scope="module")
def ids(reviews):
    return reviews.ids_of(reviews.nodes_of("review")[:3])


@pytest.fixture(scope="module")
def results(project, address, ids):
    by_rpc = defaultdict(list)
    for line in node(project, TOKENS[ALL_RIGHTS], "example.js", PROTO, address, *ids, "nil"):
        by_rpc[line["rpc"]].append(line["result"])
    return dict(by_rpc)


def test_the_example_calls_every_rpc(results, reviews):
    assert set(results) == RPCS
    assert results["GetSnapshot"][0]["snapshot_id"] == reviews.id


def test_node_reads_the_explanation_that_python_computes(results, reviews, ids):
    (expected,), (read, _) = graphexp.explain(reviews, ids[:1], size=4), results["Explain"]
    assert read["belief"] == list(expected.belief)
    assert [
        (tree["distance"], [(node["id"], node["parent"]) for node in tree["nodes"]])
        for tree in read["trees"]
    ] == [
        (tree.distance, [(node.id, node.parent) for node in tree.nodes]) for tree in expected.trees
    ]


def test_a_stream_answers_known_fresh_and_unknown_reviews(results, ids):
    answers = {item["correlation_id"]: item["explanation"] for item in results["ExplainStream"]}
    assert answers.pop("nil")["error"]["status"] == "NOT_FOUND"
    assert answers.pop("just posted")["provisional"]
    assert {name: answer["target_id"] for name, answer in answers.items()} == {i: i for i in ids}


def test_node_gets_every_row_and_the_report_of_an_audit(results, reviews):
    expected, parts = graphexp.run_audit(reviews, top=0.1), results["StreamAuditResults"]
    assert sum(part["rows"] for part in parts) == parts[-1]["cursor"] == expected.targets
    assert sum(part["flagged"] for part in parts) == expected.overall.flagged
    assert pb.Confusion(**results["GetAudit"][0]["confusion"]) == expected.confusion
    assert results["GetAudit"][0]["findings"] == list(expected.findings)


def test_a_cancelled_audit_is_listed_before_the_earlier_one(results):
    first, second = (audit["audit_id"] for audit in results["SubmitAudit"])
    assert [(audit["audit_id"], audit["state"]) for audit in results["ListAudits"][0]] == [
        (second, "AUDIT_STATE_CANCELLED"),
        (first, "AUDIT_STATE_SUCCEEDED"),
    ]


def test_node_ingests_a_review_and_sees_it_flagged(results):
    (first,), (second,) = results["Ingest"], results["IngestStream"]
    assert (first["accepted"], len(first["rejected"]), second["repeated"]) == (1, 1, 1)
    explanation, (change,) = results["Explain"][-1], results["WatchVerdicts"]
    assert explanation["position"] == change["position"] == first["position"]
    assert change["review_id"] == explanation["target_id"] and change["flagged"]
    assert results["Screen"][0]["belief"] == explanation["belief"]


@pytest.mark.parametrize("token", ["", "not-one-of-the-tokens"], ids=["missing", "wrong"])
def test_every_rpc_but_health_refuses_a_bad_token(project, address, token):
    expected = dict.fromkeys(RPCS, "UNAUTHENTICATED") | {"Check": "OK"}
    assert statuses(project, address, token) == expected


@pytest.mark.parametrize(("right", "word"), [("explain", "Audit"), ("audit", "Explain")])
def test_a_token_is_refused_only_what_needs_another_right(project, address, right, word):
    got = statuses(project, address, TOKENS[right])
    refusals = "PERMISSION_DENIED", "UNAUTHENTICATED"
    like_explain = ("DescribeReviews", "ListCampaigns", "GetAppeal") if right == "audit" else ()
    assert {rpc: status for rpc, status in got.items() if status in refusals} == {
        rpc: "PERMISSION_DENIED"
        for rpc in RPCS
        if any(part in rpc for part in (word, "Ingest", "Shadow"))
        or rpc in ("FindTwins", "Screen", "Erase", "RollBack", *like_explain)
    }
