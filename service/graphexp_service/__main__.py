"""`graphexp-service`."""

import os
from functools import partial
from pathlib import Path
from typing import Annotated

from graphexp.common.appeal_template import read_template
from graphexp.common.links import read_key
from graphexp.common.program import keep_collections_short, run_command
from graphexp.runtime.daemon import flags
from graphexp.runtime.daemon.flags import flag
from graphexp.runtime.daemon.logs import start_logging
from graphexp.runtime.daemon.review_links import ReviewLinks
from graphexp.runtime.daemon.startup import connect_to_redis, exit_on_sigterm, when_available
from graphexp.runtime.job_queue.connection.commands import SERVICE_COMMANDS
from graphexp.runtime.job_queue.connection.keys import Keys
from graphexp.runtime.live_log.settings import LiveSettings
from graphexp_service.access import Access, check_access, watch_tls
from graphexp_service.core.auth.certificates import Certificates
from graphexp_service.core.auth.tokens import Tokens
from graphexp_service.core.limits import Limits


def serve(
    snapshot: flags.SnapshotFlag,
    redis: flags.RedisFlag,
    port: flags.PortFlag = flags.DEFAULT_PORT,
    host: Annotated[str, flag("host", "The address to listen on.")] = "127.0.0.1",
    http_port: Annotated[
        int | None,
        flag("http-port", "The port for the console and HTTP; none by default.", min=0, max=65535),
    ] = None,
    or_free_http_port: Annotated[
        bool, flag("or-free-http-port", "If --http-port is taken, pick a free port.")
    ] = False,
    allowed_hosts: Annotated[
        str,
        flag("allowed-hosts", "The names under which HTTP is reached, with commas between."),
    ] = "",
    review_url: flags.ReviewUrlFlag = None,
    appeal_template: flags.AppealTemplateFlag = None,
    metrics_port: flags.MetricsPortFlag = None,
    metrics_host: flags.MetricsHostFlag = "127.0.0.1",
    redis_password_file: flags.PasswordFlag = None,
    namespace: flags.NamespaceFlag = "default",
    tls_cert: Annotated[Path | None, flag("tls-cert", "The certificate chain, as PEM.")] = None,
    tls_key: Annotated[Path | None, flag("tls-key", "Its private key.")] = None,
    tls_client_ca: Annotated[
        Path | None, flag("tls-client-ca", "Require client certificates from this authority.")
    ] = None,
    certificate_rights: Annotated[
        Path | None,
        flag(
            "certificate-rights", "A file of the names in client certificates, with their rights."
        ),
    ] = None,
    tokens: Annotated[
        Path | None, flag("tokens", "A file of bearer tokens, with their names and rights.")
    ] = None,
    allow_unauthenticated: Annotated[
        bool,
        flag(
            "allow-unauthenticated", "Listen beyond loopback without tokens or client certificates."
        ),
    ] = False,
    link_key_file: flags.LinkKeyFlag = None,
    max_ids: Annotated[
        int, flag("max-ids", "The most ids that one audit may list.", min=1)
    ] = Limits.max_ids,
    max_message_mib: Annotated[
        int, flag("max-message-mib", "The largest request, in MiB.", min=1, max=2047)
    ] = Limits.max_message_mib,
    max_streams: Annotated[
        int, flag("max-streams", "The most streams open at a time.", min=1)
    ] = Limits.max_streams,
    max_explains: Annotated[
        int, flag("max-explains", "The most Explain calls waiting at a time.", min=1)
    ] = Limits.max_explains,
    max_audits: Annotated[
        int, flag("max-audits", "The most audits open over all replicas.", min=1)
    ] = Limits.max_audits,
    max_budget: Annotated[
        int, flag("max-budget", "The largest budget for exact search.", min=1)
    ] = Limits.max_budget,
    max_redis_rows: Annotated[
        int,
        flag("max-redis-rows", "A larger audit keeps its rows in the snapshot store.", min=0),
    ] = Limits.max_redis_rows,
    result_ttl: Annotated[
        int, flag("result-ttl", "Seconds that an ended audit's rows are kept.", min=1)
    ] = Limits.result_ttl,
    reports: flags.ReportsFlag = None,
    max_connection_age: Annotated[
        float,
        flag("max-connection-age", "Seconds until a client must look for replicas again.", min=1),
    ] = Limits.max_connection_age,
    live: flags.LiveFlag = False,
    compact_events: Annotated[
        int, flag("compact-events", "With --live: compact once the log has so many events.", min=1)
    ] = LiveSettings.compact_events,
    compact_seconds: Annotated[
        float, flag("compact-seconds", "Or once its oldest event is this old.", min=1)
    ] = LiveSettings.compact_seconds,
    max_lag: Annotated[
        int, flag("max-lag", "Hold callers back while so many events are not applied.", min=1)
    ] = LiveSettings.max_lag,
    max_log_events: Annotated[
        int, flag("max-log-events", "Or while so many are not compacted.", min=1)
    ] = LiveSettings.max_log_events,
    window_seconds: Annotated[
        float,
        flag("window-seconds", "How far back the running audit and WatchVerdicts reach.", min=1),
    ] = LiveSettings.window_seconds,
    window_events: Annotated[
        int, flag("window-events", "The most events that they reach back.", min=1)
    ] = LiveSettings.window_events,
    wait: flags.WaitFlag = False,
    log_level: flags.LogLevelFlag = "info",
) -> None:
    """Serve graphexp.v1.AuditService, and pass the work to workers through Redis."""
    exit_on_sigterm()
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # Its own lines would break up the JSON log.
    # These load only now, after that setting and so that --help is quick.
    import uvloop
    from prometheus_client import REGISTRY

    from graphexp.engine.live.ledger.store_checks import check_frozen_store, check_live_store
    from graphexp.engine.snapshot.link_keys import check_link_key
    from graphexp.runtime.daemon.follower import SnapshotFollower
    from graphexp.runtime.daemon.monitoring import serve_monitoring
    from graphexp.runtime.job_queue.audits.audit_reports import Reports
    from graphexp_service.campaign_gauges import CampaignGauges
    from graphexp_service.core.backend import Backend
    from graphexp_service.drift_gauges import DriftGauges
    from graphexp_service.gauges import Gauges
    from graphexp_service.lifecycle import serve_until_signal
    from graphexp_service.live_gauges import LiveGauges

    start_logging("service", log_level)
    access = Access(
        tls=watch_tls(tls_cert, tls_key, tls_client_ca),
        tokens=Tokens(tokens) if tokens else None,
        certificates=Certificates(certificate_rights) if certificate_rights else None,
    )
    check_access(host, access, allow_unauthenticated=allow_unauthenticated)
    review_links = ReviewLinks(review_url) if review_url else None
    link_key = read_key(link_key_file)
    read_template(appeal_template)  # Each appeal reads it again, so it can be edited.
    keys = Keys(namespace)
    limits = Limits(
        max_ids=max_ids,
        max_message_mib=max_message_mib,
        max_streams=max_streams,
        max_explains=max_explains,
        max_audits=max_audits,
        max_budget=max_budget,
        max_redis_rows=max_redis_rows,
        result_ttl=result_ttl,
        max_connection_age=max_connection_age,
    )

    live_settings = LiveSettings(
        compact_events=compact_events,
        compact_seconds=compact_seconds,
        max_lag=max_lag,
        max_log_events=max_log_events,
        window_seconds=window_seconds,
        window_events=window_events,
    )

    # The probes answer from now on, since --wait can hold up the next steps for long.
    backend: Backend | None = None
    metrics_port = serve_monitoring(
        metrics_host, metrics_port, is_ready=lambda: backend is not None and backend.ready
    )
    has_our_key = partial(check_link_key, key=link_key)
    follower = when_available(lambda: SnapshotFollower(snapshot, has_our_key), wait=wait)
    if live:
        check_live_store(snapshot, follower.newest)
    else:
        check_frozen_store(snapshot, follower.newest)
    address = connect_to_redis(redis, redis_password_file, keys, SERVICE_COMMANDS, wait=wait)
    kept = Reports.of_snapshot(follower.path, namespace, chosen=reports)
    backend = Backend(
        address, keys, follower, limits, live_settings if live else None, kept, link_key
    )
    backend.appeal_template = appeal_template
    if backend.live:
        when_available(backend.live.start, wait=wait)
        REGISTRY.register(LiveGauges(backend.live))
    REGISTRY.register(Gauges(backend))
    kept_current = CampaignGauges(backend), DriftGauges(backend)
    for gauges in kept_current:
        REGISTRY.register(gauges)
    http = None
    if http_port is not None:  # Without it, the service never loads the libraries for HTTP.
        from graphexp_service.http_adapter.app import new_app
        from graphexp_service.http_adapter.guards import KnownHosts
        from graphexp_service.http_adapter.server import HttpServer, listen

        app = new_app(backend, access, KnownHosts(host, allowed_hosts), review_links)
        listener = listen(host, http_port, or_any_free=or_free_http_port)
        http = HttpServer(app, listener, access, limits)
    keep_collections_short()
    uvloop.run(
        serve_until_signal(
            backend,
            host=host,
            port=port,
            access=access,
            metrics_port=metrics_port,
            http=http,
            gauges=kept_current,
        )
    )


def main() -> None:
    run_command(serve)


if __name__ == "__main__":
    main()
