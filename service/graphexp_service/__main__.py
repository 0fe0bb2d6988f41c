"""`graphexp-service`."""

import gc
import logging
import os
from pathlib import Path
from typing import Annotated

from graphexp.common.program import run_command
from graphexp.errors import InputError
from graphexp.runtime.daemon import flags
from graphexp.runtime.daemon.flags import flag
from graphexp.runtime.daemon.logs import log, start_logging
from graphexp_service.limits import Limits


def serve(
    snapshot: flags.SnapshotFlag,
    redis: flags.RedisFlag,
    port: flags.PortFlag = flags.DEFAULT_PORT,
    host: Annotated[str, flag("host", "The address to listen on.")] = "127.0.0.1",
    metrics_port: flags.MetricsPortFlag = None,
    metrics_host: flags.MetricsHostFlag = "127.0.0.1",
    redis_password_file: flags.PasswordFlag = None,
    namespace: flags.NamespaceFlag = "default",
    tls_cert: Annotated[Path | None, flag("tls-cert", "The certificate chain, as PEM.")] = None,
    tls_key: Annotated[Path | None, flag("tls-key", "Its private key.")] = None,
    tls_client_ca: Annotated[
        Path | None, flag("tls-client-ca", "Require client certificates from this authority.")
    ] = None,
    tokens: Annotated[
        Path | None, flag("tokens", "A file of bearer tokens and their rights.")
    ] = None,
    allow_unauthenticated: Annotated[
        bool,
        flag(
            "allow-unauthenticated", "Listen beyond loopback without tokens or client certificates."
        ),
    ] = False,
    max_ids: Annotated[
        int, flag("max-ids", "Ids that one audit may list.", min=1)
    ] = Limits.max_ids,
    max_message_mib: Annotated[
        int, flag("max-message-mib", "The size of a request.", min=1, max=2047)
    ] = Limits.max_message_mib,
    max_streams: Annotated[
        int, flag("max-streams", "Streams open at a time.", min=1)
    ] = Limits.max_streams,
    max_explains: Annotated[
        int, flag("max-explains", "Explain calls waiting at a time.", min=1)
    ] = Limits.max_explains,
    max_audits: Annotated[
        int, flag("max-audits", "Audits queued or running, over all replicas.", min=1)
    ] = Limits.max_audits,
    max_budget: Annotated[
        int, flag("max-budget", "Steps that exact search may be given.", min=1)
    ] = Limits.max_budget,
    result_ttl: Annotated[
        int, flag("result-ttl", "Seconds that an ended audit is kept.", min=1)
    ] = Limits.result_ttl,
    wait: flags.WaitFlag = False,
    log_level: flags.LogLevelFlag = "info",
) -> None:
    """Serve graphexp.v1.AuditService, and pass the work to workers through Redis."""
    flags.exit_on_sigterm()
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # Its own lines would break up the JSON log.
    import uvloop
    from prometheus_client import REGISTRY

    from graphexp.runtime.daemon.connect import connect
    from graphexp.runtime.daemon.follower import Follower
    from graphexp.runtime.daemon.monitoring import serve_monitoring
    from graphexp.runtime.job_queue.keys import Keys
    from graphexp_service import access, metrics, server
    from graphexp_service.backend import Backend

    start_logging("service", log_level)
    credentials = access.tls_credentials(tls_cert, tls_key, tls_client_ca)
    interceptors = [access.Tokens(tokens)] if tokens else []
    if not access.is_loopback(host):
        if not (tokens or tls_client_ca or allow_unauthenticated):
            raise InputError(
                f"Anyone who can reach {host} could read every review. Give --tokens or "
                "--tls-client-ca, or say --allow-unauthenticated."
            )
        if tokens and not credentials:
            log(
                logging.WARNING,
                "tokens travel unencrypted",
                reason="Give --tls-cert and --tls-key.",
            )
    keys, started = Keys(namespace), list["Backend"]()
    metrics_port = serve_monitoring(
        metrics_host, metrics_port, lambda: any(b.ready for b in started)
    )
    follower = flags.patiently(wait, lambda: Follower(snapshot))
    limits = Limits(
        max_ids, max_message_mib, max_streams, max_explains, max_audits, max_budget, result_ttl
    )
    backend = Backend(connect(redis, redis_password_file, keys, wait=wait), keys, follower, limits)
    started.append(backend)
    REGISTRY.register(metrics.State(backend))
    gc.freeze()  # Keeps full collections short.
    uvloop.run(server.serve(backend, host, port, credentials, interceptors, metrics_port))


def main() -> None:
    run_command(serve)


if __name__ == "__main__":
    main()
