"""Each case changes a healthy deployment's series, and `promtool test rules` says what fires.

The cases of one table run together, each as a namespace, which also shows that those stay apart.
"""

import yaml

from tests.deploy.files import ALERTS, DEPLOY, alerts, check, rules
from tests.support.tools import tool

UP = 'up{job="graphexp-service"}'
REQUESTS = 'graphexp_requests_total{{method="Explain",status="{}"}}'.format
WITHIN = 'graphexp_request_seconds_bucket{{method="Explain",le="{}"}}'.format
AGE = 'graphexp_queue_age_seconds{{queue="{}"}}'.format
SNAPSHOT = 'graphexp_snapshot_info{{instance="{}",snapshot_id="{}"}}'.format
RECLAIMED = 'graphexp_worker_reclaimed_total{queue="audit"}'
SET_ASIDE = 'graphexp_worker_jobs_total{queue="audit",outcome="set_aside"}'
REFUSED = "graphexp_snapshots_refused_total"
SECRET = 'graphexp_secret_refused{secret="tokens"}'
REDIS, WORKERS, READY = "graphexp_redis_up", "graphexp_live_workers", "graphexp_ready"
MEMORY, MAX_MEMORY = "graphexp_redis_memory_bytes", "graphexp_redis_max_memory_bytes"
BUILT, GAP = "graphexp_snapshot_built_timestamp_seconds", "graphexp_audit_miss_rate_gap"
WATCHES = 'graphexp_requests_total{{method="WatchVerdicts",status="{}"}}'.format
PAGES = 'graphexp_requests_total{{method="Console",status="{}"}}'.format
EVENTS = 'graphexp_events_total{{outcome="{}"}}'.format
FAILED = 'graphexp_keeper_failures_total{{step="{}"}}'.format
LAG, UNSETTLED = "graphexp_ingest_lag_seconds", "graphexp_unsettled"
LOG, COMPACTING = "graphexp_log_events", "graphexp_compaction_seconds"
NEW_CAMPAIGN, OPEN_CAMPAIGN = "graphexp_new_campaign_score", "graphexp_open_campaign_score"
UNSCORED = 'graphexp_detector_recent_unscored_share{detector="v7"}'
DRIFT = 'graphexp_drift{{source="{}",detector="v7",rate="false_negative"}}'.format

# A sample a minute, in promtool's notation. The alerts are read at minute 40.
ZERO, ONE, TRAFFIC = "0x40", "1x40", "0+6000x40"
JUST_DOWN, JUST_ONCE, LONG_AGO = "1x39 0", "0x38 1 1", "0x9 1x30"
HEALTHY = {
    **dict.fromkeys((UP, REDIS, WORKERS, READY, "graphexp_snapshot_converged"), ONE),
    **dict.fromkeys((SNAPSHOT("a", "old"), SNAPSHOT("b", "old")), ONE),
    **dict.fromkeys((REQUESTS("OK"), WITHIN("0.25"), WITHIN("1.0"), WITHIN("+Inf")), TRAFFIC),
    **dict.fromkeys((AGE("explain"), AGE("audit"), RECLAIMED, SET_ASIDE, REFUSED, GAP), ZERO),
    **dict.fromkeys(map(EVENTS, ("accepted", "repeated", "rejected")), ZERO),
    **dict.fromkeys((FAILED("archive"), FAILED("compaction")), ZERO),
    MEMORY: "70x40",
    MAX_MEMORY: "100x40",
    BUILT: "-86400x40",  # promtool's clock starts at 0.
}

FIRING = {
    "no replica answers": ("ServiceDown", {UP: ZERO}),
    "Redis is down": ("RedisDown", {REDIS: ZERO, READY: ZERO, WORKERS: "1 stale"}),
    "all workers are gone": ("NoWorkers", {WORKERS: ZERO, READY: ZERO}),
    "3% of calls time out": ("CallsFailing", {REQUESTS("DEADLINE_EXCEEDED"): "0+200x40"}),
    "the same beside open consoles": (
        "CallsFailing",
        {REQUESTS("DEADLINE_EXCEEDED"): "0+200x40", PAGES("OK"): TRAFFIC},
    ),
    "a caller has an old token": ("CallersRefused", {REQUESTS("UNAUTHENTICATED"): "0+60x40"}),
    "a token file is mistyped": ("SecretRefused", {SECRET: ONE}),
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
    "a key is written before its certificate": {SECRET: JUST_ONCE},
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

# A healthy live graph.
LIVE = {
    **dict.fromkeys((EVENTS("accepted"), "graphexp_log_position"), TRAFFIC),
    **dict.fromkeys((LAG, UNSETTLED, COMPACTING, NEW_CAMPAIGN, OPEN_CAMPAIGN), ZERO),
    DRIFT("running"): ZERO,
    LOG: "100x40",
    "graphexp_log_max_events": "1000x40",
}
IDLE = dict.fromkeys((EVENTS("accepted"), "graphexp_log_position"), "5000x40")


def with_label(series, label, value):
    name, _, others = series.partition("{")
    return f'{name}{{{label}="{value}",{others.removesuffix("}")}}}'


def on_a_second_replica(changes):
    """The changes, and a copy of every live series under another instance."""
    live = (LIVE | changes).items()
    return changes | {with_label(series, "instance", "b"): values for series, values in live}


LIVE_FIRING = {
    "workers fall behind": ("IngestLagging", {LAG: "0+2x40"}),
    "the log fills up": ("LogNearlyFull", {LOG: "900x40"}),
    "a compaction never ends": ("CompactionStuck", {COMPACTING: "0+60x40"}),
    "each slow compaction fails": (
        "CompactionFailing",
        {FAILED("compaction"): "0x15 1x7 2x7 3x7 4"},
    ),
    "a shadow keeps failing": ("ShadowFailing", {FAILED("shadow"): "0x15 1+1x24"}),
    "an erasure never ends": ("ErasureStuck", {"graphexp_erasure_seconds": "6000+60x40"}),
    "the store is read-only": ("ArchiveFailing", {FAILED("archive"): "0x30 12+12x9"}),
    "BP never settles": ("Unsettled", {UNSETTLED: ONE}),
    "a tenth of events are bad": ("EventsRejected", {EVENTS("rejected"): "0+600x40"}),
    "one batch is all bad": ("EventsRejected", IDLE | {EVENTS("rejected"): "0x30 500x9"}),
    "a strong campaign forms": ("NewCampaign", {NEW_CAMPAIGN: "0x39 14"}),
    "a detector stops": ("DetectorNotScoring", {UNSCORED: "0x24 0.9x15"}),
    "one that saw a fifth stops": ("DetectorNotScoring", {UNSCORED: "0.8x24 1x15"}),
    "the miss rate has risen": ("Drift", {DRIFT("running"): "0x4 0.15x35"}),
    "an audit finds that it fell": ("Drift", {DRIFT("audit"): "_x5 -0.15x35"}),
    "watches crash": ("CallsFailing", {WATCHES("INTERNAL"): "0+200x40"}),
}

LIVE_QUIET = {
    "all is well": {},
    "no event has come for days": IDLE | {BUILT: "-900000x40"},
    "a burst is being applied": {LAG: "0x37 40 80 120"},
    "two replicas report one log": on_a_second_replica(
        {LOG: "500x40", LAG: "20x40", COMPACTING: "1000x40"}
    ),
    "a compaction takes ten minutes": {COMPACTING: "0x30 60+60x9"},
    "a compaction fails once": {FAILED("compaction"): "0x24 1x15"},
    "another worker takes over the archive": {FAILED("archive"): "0x34 1x5"},
    "BP settles now and then": {UNSETTLED: "1x29 0 1x9"},
    "1% of events are bad": {EVENTS("rejected"): "0+60x40"},
    "someone tries a few bad events": IDLE | {EVENTS("rejected"): "0x30 5x9"},
    "old campaigns are still open": {OPEN_CAMPAIGN: "40x40"},
    "a weak campaign forms": {NEW_CAMPAIGN: "0x30 3x9"},
    "a campaign has been dealt with": {NEW_CAMPAIGN: "14x38 0 0"},
    "a detector is new": {UNSCORED: "0.99-0.02x40"},
    "a detector sees a fifth of the reviews": {UNSCORED: "0.8x40"},
    "a detector's scores follow a burst": {UNSCORED: "0x36 0.9x3"},
    "a detector scores in rare batches": {UNSCORED: "1x9 0 1x29"},
    "a drift shows for minutes": {DRIFT("running"): "0x9 0.15x9 0x20"},
    "a topic is read again": {EVENTS("repeated"): "0+60000x40"},
    "watches reach their deadlines": {WATCHES("DEADLINE_EXCEEDED"): "0+200x40"},
    "watches move to other replicas": {WATCHES("UNAVAILABLE"): "0+200x40"},
}

# These have a sample every six hours, so the alerts are read on day 10.
DRIFTS = {
    "the gauge fell back two days ago": (["Drift"], {DRIFT("running"): "0x19 0.15x12 0x7"}),
    "it did so four days ago": ([], {DRIFT("running"): "0x11 0.15x12 0x15"}),
    "one replica has just started": (
        ["Drift"],
        on_a_second_replica({}) | {DRIFT("running"): "0x30 0.15x9"},
    ),
}


def assert_fires(tmp_path, healthy, cases, *, minutes_per_sample=1):
    """Each case has the names of the alerts that must fire, and its changes to `healthy`."""
    series = [
        {"series": with_label(name, "namespace", case), "values": values}
        for case, (_, changes) in cases.items()
        for name, values in (healthy | changes).items()
    ]
    queries = [
        {
            "expr": f'group by (alertname) (ALERTS{{alertstate="firing",namespace="{case}"}})',
            "eval_time": f"{40 * minutes_per_sample}m",
            "exp_samples": [{"labels": f'{{alertname="GraphExp{n}"}}', "value": 1} for n in names],
        }
        for case, (names, _) in cases.items()
    ]
    interval = f"{minutes_per_sample}m"
    test = {"interval": interval, "input_series": series, "promql_expr_test": queries}
    file = {"rule_files": [str(ALERTS)], "evaluation_interval": interval, "tests": [test]}
    (tmp_path / "cases.yml").write_text(yaml.safe_dump(file))
    check(tool("promtool"), "test", "rules", tmp_path / "cases.yml")


def one_alert_each(faults):
    return {case: ([name], changes) for case, (name, changes) in faults.items()}


def no_alerts(situations):
    return {case: ([], changes) for case, changes in situations.items()}


def test_promtool_accepts_the_configuration_and_the_rules():
    said = check(tool("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    assert f"{len(rules())} rules found" in said


def test_a_fault_fires_its_own_alert_and_no_other(tmp_path):
    assert_fires(tmp_path, HEALTHY, one_alert_each(FIRING))


def test_the_service_is_down_when_no_replica_is_found_in_any_namespace(tmp_path):
    no_namespace = ""
    assert_fires(tmp_path, HEALTHY, {no_namespace: (["ServiceDown"], {UP: "1x20 stale"})})


def test_nothing_fires_without_a_lasting_fault(tmp_path):
    assert_fires(tmp_path, HEALTHY, no_alerts(QUIET))


def test_a_live_graphs_fault_fires_its_own_alert_and_no_other(tmp_path):
    assert_fires(tmp_path, HEALTHY | LIVE, one_alert_each(LIVE_FIRING))


def test_nothing_fires_on_a_live_graph_without_a_lasting_fault(tmp_path):
    assert_fires(tmp_path, HEALTHY | LIVE, no_alerts(LIVE_QUIET))


def test_the_drift_alert_outlasts_its_gauge(tmp_path):
    assert_fires(tmp_path, HEALTHY | LIVE, DRIFTS, minutes_per_sample=6 * 60)


def test_every_alert_has_a_case():
    fired = {name for name, _ in (*FIRING.values(), *LIVE_FIRING.values())}
    fired.update(*(names for names, _ in DRIFTS.values()))
    assert {f"GraphExp{name}" for name in fired} == {rule["alert"] for rule in alerts()}
