"""Has Redis and its replicas write their files anew, since those hold keys that are long gone."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

from graphexp.errors import SnapshotError, UnavailableError
from graphexp.runtime.job_queue.connection.blocking import RedisConnection
from graphexp.runtime.job_queue.connection.failures import CommandError, DeniedError
from graphexp.runtime.job_queue.connection.server_check import read_info, read_setting
from graphexp.runtime.launcher.append_only import delete_leftovers

_PAUSE_SECONDS = 0.05
_CATCH_UP_SECONDS = 30
_IS_WRITING = ("aof_rewrite_in_progress", "aof_rewrite_scheduled", "rdb_bgsave_in_progress")
_BY_HAND = "Run BGREWRITEAOF, BGSAVE and SLOWLOG RESET there"
_LOGS = ("SLOWLOG", "COMMANDLOG LARGE-REQUEST", "COMMANDLOG LARGE-REPLY")
_OUR_KEYS = "graphexp:{"


def rewrite_files(redis: RedisConnection, embedded_folder: Path | None) -> list[str]:
    """Returns a sentence for each server whose files may still hold the ids."""
    try:
        info = read_info(redis)
        _rewrite_on(redis)
    except (DeniedError, CommandError):
        return [
            f"The append-only files, dumps and logs of commands of Redis at {redis.address}, and "
            f"of its replicas: it refuses a command that sweeps those. {_BY_HAND}, or give the "
            "workers the ACL in docs/redis.md and erase again."
        ]
    if embedded_folder:
        delete_leftovers(embedded_folder)
    left, replicas = [], list(_replicas_in(info))
    for host, port in replicas:
        try:
            with closing(RedisConnection(redis.address.of_server((host, port)))) as replica:
                _await_offset(replica, int(info["master_repl_offset"]))
                _rewrite_on(replica)
        except (UnavailableError, CommandError):
            left.append(
                f"The append-only file and dump of the replica at {host}:{port}: it is out of "
                f"reach, lags, or refuses. {_BY_HAND}, or mend that and erase again."
            )
    sentinels = redis.address.sentinels
    if sentinels and sentinels.survey().known_replicas > len(replicas):
        left.append("The files of a replica that is down. Erase again once it is back.")
    return left


def _rewrite_on(redis: RedisConnection) -> None:
    """A server gets no kind of file that it did not have, since it would then start from that."""
    info = read_info(redis)
    has_append_only_file = info["aof_enabled"] == "1"
    if has_append_only_file:
        _write(redis, "BGREWRITEAOF", "aof_last_bgrewrite_status")
    has_loaded_dump = not has_append_only_file and info["rdb_last_load_keys_loaded"] != "0"
    may_sync_by_dump = info["role"] != "master" or info["connected_slaves"] != "0"
    has_saved = info["rdb_saves"] != "0" or read_setting(redis, "save") != ""
    if has_saved or has_loaded_dump or may_sync_by_dump:
        _write(redis, "BGSAVE", "rdb_last_bgsave_status")
    _forget_commands(redis)


def _forget_commands(redis: RedisConnection) -> None:
    """Its logs of slow and of large commands have their first words. Those without ours stay."""
    for command, *log in map(str.split, _LOGS):
        with suppress(CommandError):  # A server that lacks the command shows nobody that log.
            if _OUR_KEYS in str(redis.call(command, "GET", -1, *log)):
                redis.call(command, "RESET", *log)


def _write(redis: RedisConnection, command: str, status: str) -> None:
    """One that is under way began too early, so it is waited for first."""

    def is_idle() -> bool:
        info = read_info(redis)
        return all(info[name] == "0" for name in _IS_WRITING)

    _wait_until(is_idle)
    try:
        redis.call(command)
    except CommandError:
        if is_idle():
            raise
        return _write(redis, command, status)  # Redis has just begun one by itself.
    _wait_until(is_idle)
    if read_info(redis)[status] != "ok":
        raise SnapshotError(f"{command} failed in Redis at {redis.address}. See that it has room.")


def _replicas_in(info: dict[str, str]) -> Iterator[tuple[str, int]]:
    for number in range(int(info["connected_slaves"])):
        fields = dict(each.split("=") for each in info[f"slave{number}"].split(","))
        yield fields["ip"], int(fields["port"])


def _await_offset(replica: RedisConnection, offset: int) -> None:
    give_up_at = time.monotonic() + _CATCH_UP_SECONDS
    while int(read_info(replica).get("slave_repl_offset", 0)) < offset:
        if time.monotonic() > give_up_at:
            raise UnavailableError("The replica lags.")
        time.sleep(_PAUSE_SECONDS)


def _wait_until(is_done: Callable[[], bool]) -> None:
    while not is_done():
        time.sleep(_PAUSE_SECONDS)
