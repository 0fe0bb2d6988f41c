"""Compose's Redis, service and worker as local processes, which a real Prometheus scrapes.

There are two deployments, in the namespaces `frozen` and `live`.
"""

import json
import re
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from itertools import takewhile
from urllib.error import URLError
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest
import yaml

import graphexp
from graphexp import Client, Label, NewReview, Removal, datasets
from graphexp.engine.live.ledger import ledger
from graphexp.errors import AuthenticationError, PermissionDeniedError, UnavailableError
from graphexp.runtime.job_queue.connection.address import RedisAddress
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.job_queue.connection.server_check import check_server
from graphexp.storage.locations import LOCK_FILE
from tests.deploy.files import ALERTS, DEPLOY, ROOT, check, load, rules
from tests.support import servers
from tests.support.tools import eventually, free_port, tool

PANELS = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
SERVICES = load("compose.yaml")["services"]
LIVE_SERVICES = load("compose.live.yaml")["services"]
ROLES = "service", "worker"
SPAM_PER_GROUP = 200


@contextmanager
def running(*command, **options):
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compose")
    check(DEPLOY / "make-secrets.sh", folder)
    return folder


@pytest.fixture(scope="module")
def redis_url(folder):
    tool("redis-server")
    port, (shell, _, *flags) = free_port(), SERVICES["redis"]["command"]
    command = shell, DEPLOY / "redis/start.sh", *flags, "--bind", "127.0.0.1", "--port", port
    with running("env", f"REDIS_PASSWORD_FILE={folder}/redis-password", *command, cwd=folder):
        yield f"redis://127.0.0.1:{port}"


@contextmanager
def deployed(namespace, snapshot, environment, folder, redis_url):
    (folder / namespace).mkdir()
    with ExitStack() as undo:
        with pytest.MonkeyPatch.context() as patch:
            for name, value in (environment | {"GRAPHEXP_NAMESPACE": namespace}).items():
                local = value.replace("0.0.0.0", "127.0.0.1").replace("/run/secrets", str(folder))
                patch.setenv(name, local)
            # The stack's own choices of snapshot, Redis and ports outrank the variables.
            options = {"redis": redis_url, "worker_count": 1, "metrics_port": 0, "http_port": 0}
            stack = undo.enter_context(servers.running(snapshot, folder / namespace, **options))
        yield stack


@pytest.fixture(scope="module")
def frozen(folder, redis_url, yelpchi):
    with deployed(
        "frozen", yelpchi, SERVICES["service"]["environment"], folder, redis_url
    ) as stack:
        yield stack


@pytest.fixture(scope="module")
def live(folder, redis_url):
    tables = datasets.synthetic(reviews=6000, reviewers=3000, products=40, seed=1)
    store = folder / "store"
    reviews = tables.reviews.with_columns(time=datetime(2025, 12, 1))
    graphexp.build_reviews(
        reviews, reviewers=tables.reviewers, products=tables.products, out=store, store=True
    )
    environment = SERVICES["service"]["environment"] | LIVE_SERVICES["service"]["environment"]
    with deployed("live", store, environment, folder, redis_url) as stack:
        yield stack


def client_of(stack, folder, right):
    return Client(stack.address, token=(folder / f"{right}-token").read_text())


def metrics_address(stack, role):
    (port,) = (
        e["metrics_port"] for e in servers.events(stack, process=role) if "metrics_port" in e
    )
    return f"127.0.0.1:{port}"


def labelled_reviews(name, count, *, per_reviewer, prior, spam):
    """Each has a product of its own, and so has a verdict that follows from its prior."""
    for number in range(count):
        review_id = f"{name}-{number}"
        yield NewReview(
            review_id=review_id,
            reviewer_id=f"{name}-reviewer-{number // per_reviewer}",
            product_id=f"{name}-product-{number}",
            prior=prior,
            reviewer_prior=0.5,
            product_prior=0.5,
        )
        yield Label(review_id=review_id, spam=spam)


def reviews_by_week(priors):
    """They are later than all others, and a week's verdicts follow from its prior."""
    for week, prior in enumerate(priors):
        time = datetime(2026, 1, 5) + timedelta(weeks=week)
        for event in labelled_reviews(f"week-{week}", 40, per_reviewer=1, prior=prior, spam=False):
            yield replace(event, time=time) if isinstance(event, NewReview) else event


@pytest.fixture(scope="module")
def prometheus(folder, frozen, live):
    """Calls Prometheus's API, once it has scraped every process."""
    (folder / "alerts.yml").write_text(ALERTS.read_text())
    config = load("prometheus/prometheus.yml")
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    for job in config["scrape_configs"]:
        del job["dns_sd_configs"]
        role = job["job_name"].removeprefix("graphexp-")
        job["static_configs"] = [
            {"targets": [metrics_address(stack, role)], "labels": {"namespace": namespace}}
            for namespace, stack in {"frozen": frozen, "live": live}.items()
        ]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"

    def ask(path, **parameters):
        with urlopen(f"http://{address}/api/v1/{path}?{urlencode(parameters)}") as response:
            return json.load(response)["data"]

    def has_scraped_all():
        with suppress(URLError):
            return values(ask, "sum(up)") == [4]

    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"
    with running(tool("prometheus"), *flags, f"--web.listen-address={address}", cwd=folder):
        eventually(has_scraped_all)
        yield ask


@pytest.fixture(scope="module")
def ask(prometheus, folder, frozen, live):
    """The same, once it has also scraped after explains, audits and events."""
    for stack in (frozen, live):
        with client_of(stack, folder, "audit") as client:
            for number in range(20):
                client.explain(f"r{number}")
            client.run_audit(threshold=0.0134 if stack is frozen else None)
    with client_of(live, folder, "ingest") as client:
        caught = {"per_reviewer": 2, "prior": 0.999, "spam": True}
        client.ingest(labelled_reviews("caught", 2 * SPAM_PER_GROUP, **caught))
        client.ingest(labelled_reviews("genuine", 10, per_reviewer=1, prior=1e-6, spam=False))
    for query in (
        "count(graphexp_audit_miss_rate_gap) == 2",
        "count(graphexp_explanations_total > 0) == 4",
        "graphexp_running_false_positive_rate",
        'graphexp_drift{source="running"}',
        "graphexp:scored_share",
    ):
        eventually(partial(values, prometheus, query))
    return prometheus


def values(ask, query, namespace=".*"):
    """Without NaN, which a panel shows as no data."""
    query = query.replace("$namespace", namespace).replace("$__rate_interval", "1m")
    found = (series["value"][1] for series in ask("query", query=query)["result"])
    return [float(value) for value in found if value != "NaN"]


def queries_of(panels):
    return [target["expr"] for panel in panels for target in panel.get("targets", ())]


def raised(ask, namespace):
    """The alerts that have been pending or firing at any time."""
    query = f'max_over_time(ALERTS{{namespace="{namespace}"}}[1h])'
    found = ask("query", query=query)["result"]
    return {series["metric"]["alertname"].removeprefix("GraphExp") for series in found}


def test_redis_needs_its_password_and_has_no_risky_setting(folder, frozen):
    connection = RedisConnection(
        RedisAddress(frozen.redis_url, (folder / "redis-password").read_text())
    )
    assert check_server(connection, Keys()) == []
    connection.close()
    with pytest.raises(UnavailableError, match="password"):
        RedisConnection(RedisAddress(frozen.redis_url)).call("PING")


def test_the_service_takes_only_the_generated_tokens(folder, frozen):
    with client_of(frozen, folder, "explain") as client:
        assert client.get_snapshot().converged
    with Client(frozen.address) as client, pytest.raises(AuthenticationError):
        client.get_snapshot()


def test_the_ingest_token_alone_may_ingest_and_it_may_not_explain(folder, live):
    with client_of(live, folder, "audit") as client, pytest.raises(PermissionDeniedError):
        client.ingest(Removal(review_id="r0"))
    with client_of(live, folder, "ingest") as client, pytest.raises(PermissionDeniedError):
        client.explain("r0")


@pytest.mark.parametrize("path", ["livez", "readyz"])
def test_the_probes_pass(frozen, live, path):
    def passes(address):
        with suppress(URLError), urlopen(f"http://{address}/{path}") as response:
            return response.read() == b"ok\n"

    addresses = [metrics_address(stack, role) for stack in (frozen, live) for role in ROLES]
    eventually(lambda: all(map(passes, addresses)))


def test_every_dashboard_query_returns_data_on_a_live_graph(ask):
    queries = queries_of(PANELS)
    assert queries
    assert [query for query in queries if not values(ask, query, "live")] == []


def test_all_but_the_live_rows_return_data_on_a_frozen_graph(ask):
    queries = queries_of(takewhile(lambda panel: "Live graph" not in panel["title"], PANELS))
    assert queries
    assert [query for query in queries if not values(ask, query, "frozen")] == []


def test_every_series_that_a_rule_reads_exists(ask):
    text = " ".join(rule["expr"] for rule in rules())
    selectors = set(re.findall(r"\b(?:graphexp[_:]\w+|up)(?:\{.*?\})?", text))
    assert selectors
    assert [selector for selector in selectors if not values(ask, selector)] == []


def test_prometheus_evaluates_every_rule_without_an_error(ask):
    def health():
        return [rule["health"] for group in ask("rules")["groups"] for rule in group["rules"]]

    eventually(lambda: "unknown" not in health())
    assert health() == ["ok"] * len(rules())


@pytest.mark.parametrize("namespace", ["frozen", "live"])
def test_each_autoscaling_query_returns_one_number(ask, namespace):
    triggers = load("kubernetes/autoscaled/scaling.yaml")["spec"]["triggers"]
    queries = [each["metadata"]["query"].replace('"graphexp"', '"$namespace"') for each in triggers]
    assert [len(values(ask, query, namespace)) for query in queries] == [1, 1]


def test_yelpchi_fires_the_blind_spot_alert_alone(ask):
    def firing():
        found = (alert for alert in ask("alerts")["alerts"] if alert["state"] == "firing")
        return [alert for alert in found if alert["labels"].get("namespace") != "live"]

    (alert,) = eventually(firing)
    assert alert["labels"]["alertname"] == "GraphExpBlindSpot"
    # One-time reviewers' spam is missed 4,494 times in 6,781, and all other spam always.
    assert "33.73%" in alert["annotations"]["summary"]


def test_a_drift_bad_events_and_a_broken_archive_raise_their_alerts(ask, folder, live):
    expected = {"Drift", "EventsRejected", "ArchiveFailing"}
    assert not expected & raised(ask, "live")

    with client_of(live, folder, "ingest") as client:
        client.ingest(reviews_by_week([1e-6] * 4 + [0.999] * 2))
    with client_of(live, folder, "audit") as client:
        client.run_audit(every="week", size=2)

    lock = folder / "store" / ledger.FOLDER / LOCK_FILE
    eventually(lock.exists)
    broken = lock.with_name("broken")
    broken.symlink_to(folder)  # A folder cannot be opened as a lock, even by root.
    broken.replace(lock)
    with client_of(live, folder, "ingest") as client:
        client.ingest(labelled_reviews("unarchived", 1, per_reviewer=1, prior=0.5, spam=False))
        client.ingest(Removal(review_id=f"unknown-{number}") for number in range(500))
    eventually(lambda: expected <= raised(ask, "live"))
    assert not expected & raised(ask, "frozen")


def test_every_metric_is_documented(ask):
    names = {name.removesuffix("_total") for name in ask("metadata") if name.startswith("graphexp")}
    page = (ROOT / "docs/operations.md").read_text()
    assert names == set(re.findall(r"^\| `(graphexp_\w+?)(?:_total)?`", page, re.MULTILINE))
