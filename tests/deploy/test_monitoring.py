"""Compose's Redis, service and worker as local processes, which a real Prometheus scrapes."""

import json
import re
import subprocess
from contextlib import contextmanager, suppress
from urllib.error import URLError
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest
import yaml

from graphexp import Client
from graphexp.errors import AuthenticationError, UnavailableError
from graphexp.runtime.job_queue.address import RedisAddress
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link
from graphexp.runtime.job_queue.server_check import check_server
from graphexp.runtime.launcher.stack import Stack
from tests.deploy.files import ALERTS, DEPLOY, ROOT, check, load, rules
from tests.support.tools import eventually, free_port, tool

PANELS = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
SERVICES = load("compose.yaml")["services"]
ROLES = "service", "worker"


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


@pytest.fixture(scope="module")
def stack(folder, redis_url, yelpchi):
    with pytest.MonkeyPatch.context() as patch, (folder / "log").open("wb") as log:
        for name, value in SERVICES["service"]["environment"].items():
            local = value.replace("0.0.0.0", "127.0.0.1").replace("/run/secrets", str(folder))
            patch.setenv(name, local)
        # The stack's own choices of snapshot, Redis and ports outrank the variables.
        options = {"worker_count": 1, "metrics_port": 0, "log_level": "info", "log": log}
        with Stack(snapshot=yelpchi.path, redis=redis_url, **options) as stack:
            yield stack


@pytest.fixture(scope="module")
def metrics_addresses(folder, stack):
    entries = map(json.loads, (folder / "log").read_text().splitlines())
    return {
        f"graphexp-{entry['process']}": f"127.0.0.1:{entry['metrics_port']}"
        for entry in entries
        if "metrics_port" in entry
    }


@pytest.fixture(scope="module")
def ask(folder, stack, metrics_addresses, yelpchi):
    """Calls Prometheus's API, once it has scraped before and after explains and an audit."""
    config = load("prometheus/prometheus.yml")
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config["rule_files"] = [str(ALERTS)]
    for job in config["scrape_configs"]:
        del job["dns_sd_configs"]
        targets = [metrics_addresses[job["job_name"]]]
        job["static_configs"] = [{"targets": targets, "labels": {"namespace": "graphexp"}}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"

    def ask(path, **parameters):
        with urlopen(f"http://{address}/api/v1/{path}?{urlencode(parameters)}") as response:
            return json.load(response)["data"]

    def both_have(query):
        try:
            return len(values(ask, query)) == 2
        except URLError:
            return False

    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"
    with (
        running(tool("prometheus"), *flags, f"--web.listen-address={address}", cwd=folder),
        Client(stack.address, token=(folder / "audit-token").read_text()) as client,
    ):
        eventually(lambda: both_have("up == 1"))
        for number in range(20):
            client.explain(f"r{number}")
        client.run_audit(threshold=0.0134)
        explained = f"sum(graphexp_explanations_total) == {yelpchi.kinds['review'] + 20}"
        eventually(lambda: both_have(f"graphexp_audit_miss_rate_gap or {explained}"))
        yield ask


def values(ask, query):
    """Without NaN, which a panel shows as no data."""
    query = query.replace("$namespace", ".*").replace("$__rate_interval", "1m")
    found = (series["value"][1] for series in ask("query", query=query)["result"])
    return [float(value) for value in found if value != "NaN"]


def test_redis_needs_its_password_and_has_no_risky_setting(folder, stack):
    link = Link(RedisAddress(stack.redis_url, (folder / "redis-password").read_text()))
    assert check_server(link, Keys()) == []
    link.close()
    with pytest.raises(UnavailableError, match="password"):
        Link(RedisAddress(stack.redis_url)).call("PING")


def test_the_service_takes_only_the_generated_tokens(folder, stack):
    with Client(stack.address, token=(folder / "explain-token").read_text()) as client:
        assert client.get_snapshot().converged
    with Client(stack.address) as client, pytest.raises(AuthenticationError):
        client.get_snapshot()


@pytest.mark.parametrize("path", ["livez", "readyz"])
def test_the_probes_pass(metrics_addresses, path):
    def passes(address):
        with suppress(URLError), urlopen(f"http://{address}/{path}") as response:
            return response.read() == b"ok\n"

    eventually(lambda: all(passes(metrics_addresses[f"graphexp-{role}"]) for role in ROLES))


def test_every_dashboard_query_returns_data(ask):
    queries = [target["expr"] for panel in PANELS for target in panel.get("targets", ())]
    assert queries
    assert [query for query in queries if not values(ask, query)] == []


def test_every_series_that_an_alert_reads_exists(ask):
    text = " ".join(rule["expr"] for rule in rules())
    selectors = set(re.findall(r"\b(?:graphexp_\w+|up)(?:\{.*?\})?", text))
    assert selectors
    assert [selector for selector in selectors if not values(ask, selector)] == []


def test_each_autoscaling_query_returns_one_number(ask):
    triggers = load("kubernetes/autoscaled/scaling.yaml")["spec"]["triggers"]
    assert [len(values(ask, trigger["metadata"]["query"])) for trigger in triggers] == [1, 1]


def test_yelpchi_fires_the_blind_spot_alert_alone(ask):
    def firing():
        return [alert for alert in ask("alerts")["alerts"] if alert["state"] == "firing"]

    (alert,) = eventually(firing)
    assert alert["labels"]["alertname"] == "GraphExpBlindSpot"
    # One-time reviewers' spam is missed 4,494 times in 6,781, and all other spam always.
    assert "33.73%" in alert["annotations"]["summary"]


def test_every_metric_is_documented(ask):
    names = {name.removesuffix("_total") for name in ask("metadata") if name.startswith("graphexp")}
    page = (ROOT / "docs/operations.md").read_text()
    assert names == set(re.findall(r"^\| `(graphexp_\w+?)(?:_total)?`", page, re.MULTILINE))
