"""Each case changes a healthy deployment's series, and `promtool test rules` says what fires."""

import pytest
import yaml

from tests.deploy.files import ALERTS, DEPLOY, check, rules
from tests.support.tools import tool

UP = 'up{job="graphexp-service"}'
REQUESTS = 'graphexp_requests_total{{method="Explain",status="{}"}}'.format
WITHIN = 'graphexp_request_seconds_bucket{{method="Explain",le="{}"}}'.format
AGE = 'graphexp_queue_age_seconds{{queue="{}"}}'.format
SNAPSHOT = 'graphexp_snapshot_info{{instance="{}",snapshot_id="{}"}}'.format
RECLAIMED = 'graphexp_worker_reclaimed_total{queue="audit"}'
SET_ASIDE = 'graphexp_worker_jobs_total{queue="audit",outcome="set_aside"}'
REFUSED = "graphexp_snapshots_refused_total"
REDIS, WORKERS, READY = "graphexp_redis_up", "graphexp_live_workers", "graphexp_ready"
MEMORY, MAX_MEMORY = "graphexp_redis_memory_bytes", "graphexp_redis_max_memory_bytes"
BUILT, GAP = "graphexp_snapshot_built_timestamp_seconds", "graphexp_audit_miss_rate_gap"

# A sample a minute, in promtool's notation. The alerts are read at minute 40.
ZERO, ONE, TRAFFIC = "0x40", "1x40", "0+6000x40"
JUST_DOWN, JUST_ONCE, LONG_AGO = "1x39 0", "0x38 1 1", "0x9 1x30"
HEALTHY = {
    **dict.fromkeys((UP, REDIS, WORKERS, READY, "graphexp_snapshot_converged"), ONE),
    **dict.fromkeys((SNAPSHOT("a", "old"), SNAPSHOT("b", "old")), ONE),
    **dict.fromkeys((REQUESTS("OK"), WITHIN("0.25"), WITHIN("1.0"), WITHIN("+Inf")), TRAFFIC),
    **dict.fromkeys((AGE("explain"), AGE("audit"), RECLAIMED, SET_ASIDE, REFUSED, GAP), ZERO),
    MEMORY: "70x40",
    MAX_MEMORY: "100x40",
    BUILT: "-86400x40",  # promtool's clock starts at 0.
}

FIRING = {
    "no replica answers": ("ServiceDown", {UP: ZERO}),
    "no replica is found": ("ServiceDown", {UP: "1x20 stale"}),
    "one namespace of two is down": (
        "ServiceDown",
        {'up{job="graphexp-service",namespace="other"}': ZERO},
    ),
    "Redis is down": ("RedisDown", {REDIS: ZERO, READY: ZERO, WORKERS: "1 stale"}),
    "all workers are gone": ("NoWorkers", {WORKERS: ZERO, READY: ZERO}),
    "3% of calls time out": ("CallsFailing", {REQUESTS("DEADLINE_EXCEEDED"): "0+200x40"}),
    "a caller has an old token": ("CallersRefused", {REQUESTS("UNAUTHENTICATED"): "0+60x40"}),
    "a limit keeps refusing": ("AtLimit", {REQUESTS("RESOURCE_EXHAUSTED"): "0+1x40"}),
    "Redis fills up": ("RedisNearlyFull", {MEMORY: "90x40"}),
    "2% of explains are slow": ("ExplainsSlow", {WITHIN("0.25"): "0+5880x40"}),
    "explains wait for seconds": ("QueueLagging", {AGE("explain"): "2x40"}),
    "a chunk is stuck": ("QueueLagging", {AGE("audit"): "0+60x40"}),
    "workers keep dying": ("JobsRetried", {RECLAIMED: "0+1x40"}),
    "a job is set aside": ("JobSetAside", {SET_ASIDE: JUST_ONCE}),
    "a new worker sets one aside": ("JobSetAside", {SET_ASIDE: "_x38 1 1 1"}),
    "a snapshot is damaged": ("SnapshotRefused", {REFUSED: JUST_ONCE}),
    "workers have another store": ("WorkersLackSnapshot", {READY: ZERO}),
    "a replica missed a swap": ("SnapshotsDiffer", {SNAPSHOT("c", "new"): ONE}),
    "builds have stopped": ("SnapshotOld", {BUILT: "-200000x40"}),
    "BP oscillates": ("SnapshotNotConverged", {"graphexp_snapshot_converged": ZERO}),
    "prolific spammers are missed": ("BlindSpot", {GAP: "0.34x40"}),
}

QUIET = {
    "all is well": {},
    "nobody calls": {name: ZERO for name, values in HEALTHY.items() if values == TRAFFIC},
    "one replica of two is down": {'up{job="graphexp-service",instance="b"}': ZERO},
    "the service restarts": {UP: JUST_DOWN},
    "Redis restarts": {REDIS: JUST_DOWN, READY: JUST_DOWN},
    "the only worker restarts": {WORKERS: JUST_DOWN, READY: JUST_DOWN},
    "1% of calls fail": {REQUESTS("UNAVAILABLE"): "0+60x40"},
    "callers ask for unknown ids": {REQUESTS("NOT_FOUND"): TRAFFIC},
    "someone mistypes a token": {REQUESTS("UNAUTHENTICATED"): JUST_ONCE},
    "one burst meets a limit": {REQUESTS("RESOURCE_EXHAUSTED"): "0x36 500x3"},
    "Redis has no maxmemory": {MAX_MEMORY: ZERO},
    "0.5% of explains are slow": {WITHIN("0.25"): "0+5970x40"},
    "chunks wait for seconds": {AGE("audit"): "20x40"},
    "one worker dies with its batch": {RECLAIMED: "0x29 32x10", AGE("explain"): "0x39 10"},
    "a job was set aside long ago": {SET_ASIDE: LONG_AGO},
    "a bad snapshot was rolled back": {REFUSED: LONG_AGO},
    "a swap is under way": {SNAPSHOT("c", "new"): "_x38 1 1 1"},
    "the gap is small": {GAP: "0.15x40"},
    "no audit has run": {GAP: "_x41"},
}


def assert_fires(tmp_path, changes, names):
    series = [{"series": name, "values": values} for name, values in (HEALTHY | changes).items()]
    query = {
        "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "40m",
        "exp_samples": [{"labels": f'{{alertname="GraphExp{n}"}}', "value": 1} for n in names],
    }
    case = {"interval": "1m", "input_series": series, "promql_expr_test": [query]}
    path = tmp_path / "case.yml"
    path.write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": [case]}))
    check(tool("promtool"), "test", "rules", path)


def test_promtool_accepts_the_configuration_and_the_rules():
    said = check(tool("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    assert f"{len(rules())} rules found" in said


@pytest.mark.parametrize("case", FIRING)
def test_a_fault_fires_its_own_alert_and_no_other(tmp_path, case):
    name, changes = FIRING[case]
    assert_fires(tmp_path, changes, [name])


@pytest.mark.parametrize("case", QUIET)
def test_nothing_fires_when(tmp_path, case):
    assert_fires(tmp_path, QUIET[case], [])


def test_every_alert_has_a_case():
    assert {f"GraphExp{name}" for name, _ in FIRING.values()} == {r["alert"] for r in rules()}
