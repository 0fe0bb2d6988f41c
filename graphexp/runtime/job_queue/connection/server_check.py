"""Whether a Redis server is fit to keep our work."""

from graphexp.errors import InputError
from graphexp.runtime.job_queue.connection.blocking import RedisConnection, as_dict
from graphexp.runtime.job_queue.connection.failures import CommandError, DeniedError
from graphexp.runtime.job_queue.connection.keys import Keys

_OLDEST_MAJOR_VERSION = 7
_SETTINGS_ARE_HIDDEN = (
    "This user may not run INFO, so Redis's settings and memory are not watched. See that it has "
    "maxmemory-policy noeviction, appendonly yes and appendfsync always, or allow +info."
)


def check_server(redis: RedisConnection, keys: Keys) -> list[str]:
    """Returns a warning for each risky setting. Raises if Redis is unreachable or too old."""
    redis.call("EXISTS", keys.workers)  # On a Cluster, this finds the node whose settings matter.
    try:
        info = read_info(redis)
    except (DeniedError, CommandError):
        _check_version(as_dict(redis.call("HELLO", 2))[b"version"].decode())
        return [_SETTINGS_ARE_HIDDEN]
    _check_version(info.get("redis_version"))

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
    elif read_setting(redis, "appendfsync") not in ("always", None):
        warnings.append(
            "Redis does not sync every write, so a crash can lose the audits accepted just before. "
            "Set appendfsync always."
        )
    return warnings


def _check_version(version: str | None) -> None:
    if version and int(version.split(".")[0]) < _OLDEST_MAJOR_VERSION:
        raise InputError(
            f"Redis has version {version}; use Redis {_OLDEST_MAJOR_VERSION} or later, or Valkey."
        )


def read_info(redis: RedisConnection) -> dict[str, str]:
    lines = redis.call("INFO").decode(errors="replace").splitlines()
    return dict(line.split(":", 1) for line in lines if ":" in line)


def read_setting(redis: RedisConnection, name: str) -> str | None:
    try:
        return as_dict(redis.call("CONFIG", "GET", name))[name.encode()].decode()
    except (DeniedError, CommandError, KeyError):  # Hosted servers often hide CONFIG.
        return None
