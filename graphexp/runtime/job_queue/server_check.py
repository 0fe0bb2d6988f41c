"""Whether a Redis server is fit to keep our work."""

from graphexp.errors import GraphExpError, InputError
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link, as_dict

WAIT_FOR_REPLICA = "WAIT", 1, 2000
"""Waits up to two seconds for a replica to have this connection's writes. Replies 0 if none has."""

_OLDEST_MAJOR_VERSION = 7


def check_server(link: Link, keys: Keys) -> list[str]:
    """Returns a warning for each risky setting. Raises if Redis is unreachable or too old."""
    link.call("EXISTS", keys.workers)  # On a Cluster, this finds the node whose settings matter.
    lines = link.call("INFO").decode(errors="replace").splitlines()
    info = dict(line.split(":", 1) for line in lines if ":" in line)
    version = info.get("redis_version")
    if version and int(version.split(".")[0]) < _OLDEST_MAJOR_VERSION:
        raise InputError(
            f"Redis has version {version}; use Redis {_OLDEST_MAJOR_VERSION} or later, or Valkey."
        )

    warnings = []
    policy = info.get("maxmemory_policy", "noeviction")
    if policy != "noeviction":
        warnings.append(
            f"Redis has maxmemory-policy {policy}, so it may drop jobs and results. Set noeviction."
        )
    if info.get("aof_enabled") == "0":
        warnings.append(
            "Redis has no append-only file, so its restart loses audits. Set appendonly yes."
        )
    elif _setting(link, "appendfsync") not in ("always", None):
        warnings.append(
            "Redis does not sync every write, so a crash can lose the audits accepted just before. "
            "Set appendfsync always."
        )
    return warnings


def has_replicas(link: Link) -> bool:
    try:
        role, _offset, replicas, *_ = link.call("ROLE")
    except GraphExpError:  # Some hosted servers forbid this command.
        return False
    return role == b"master" and bool(replicas)


def _setting(link: Link, name: str) -> str | None:
    try:
        return as_dict(link.call("CONFIG", "GET", name))[name.encode()].decode()
    except (GraphExpError, KeyError):  # Hosted servers often hide CONFIG.
        return None
