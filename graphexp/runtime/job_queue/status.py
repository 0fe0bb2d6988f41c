"""Who is alive, what is waiting, and whether Redis is fit to keep it."""

from typing import NamedTuple

from graphexp.errors import GraphExpError, InputError
from graphexp.runtime.job_queue.consumer import as_dict
from graphexp.runtime.job_queue.explains import MAX_WAIT_SECONDS
from graphexp.runtime.job_queue.keys import Keys
from graphexp.runtime.job_queue.link import Link, Script

_LIVE = """
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function live_workers()
  local live, all = {}, redis.call('HGETALL', KEYS[1])
  for i = 1, #all, 2 do
    local until_ms, snapshots = string.match(all[i + 1], '(%d+) (.*)')
    if tonumber(until_ms) > now then live[#live + 1] = snapshots
    else redis.call('HDEL', KEYS[1], all[i]) end
  end
  return live
end
"""

# Allowed at maxmemory, or a full Redis would look like a lack of workers.
_HEARTBEAT = Script(f"""#!lua flags=allow-oom
{_LIVE}
redis.call('HSET', KEYS[1], ARGV[1], string.format('%.0f %s', now + ARGV[2], ARGV[3]))
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[2]) then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
return {{now, #live_workers()}}
""")

_STATUS = Script(f"""{_LIVE}
local function queue(stream)
  local oldest = redis.call('XRANGE', stream, '-', '+', 'COUNT', 1)[1]
  return {{redis.call('XLEN', stream), oldest and now - string.match(oldest[1], '%d+') or 0}}
end
redis.call('XTRIM', KEYS[2], 'MINID', string.format('%.0f', now - {1000 * MAX_WAIT_SECONDS}))
local memory = tostring(redis.pcall('INFO', 'memory'))
local function bytes(name) return tonumber(string.match(memory, name .. ':(%d+)')) or 0 end
return {{live_workers(), queue(KEYS[2]), queue(KEYS[3]), redis.call('HVALS', KEYS[4]),
  redis.call('GET', KEYS[5]) or '', bytes('used_memory'), bytes('maxmemory')}}
""")


class QueueState(NamedTuple):
    depth: int
    """Jobs waiting or being worked on."""
    age: float
    """Of the oldest, in seconds."""


class Status(NamedTuple):
    workers: list[set[str]]
    """For each live worker, the snapshots that it has open."""
    explains: QueueState
    chunks: QueueState
    open_audits: int
    pending_chunks: int
    """Of all open audits, whether in the stream yet or not."""
    latest: bytes
    """Part of the report of the latest audit of all reviews."""
    memory: int
    max_memory: int
    """0 for no limit."""


def heartbeat(
    link: Link, keys: Keys, worker: str, lease: float, snapshots: list[str]
) -> tuple[int, int]:
    """Count as alive for one lease. Returns Redis's time in ms and the number of live workers."""
    now, workers = link.run(
        _HEARTBEAT, [keys.workers], worker, int(1000 * lease), " ".join(snapshots)
    )
    return now, workers


def read_status(link: Link, keys: Keys) -> Status:
    names = [keys.workers, keys.explains, keys.chunks, keys.active, keys.latest]
    workers, *queues, remaining, latest, memory, most = link.run(_STATUS, names)
    explains, chunks = (QueueState(depth, max(age, 0) / 1000) for depth, age in queues)
    snapshots = [set(listed.decode().split()) for listed in workers]
    pending = sum(map(int, remaining))
    return Status(snapshots, explains, chunks, len(remaining), pending, latest, memory, most)


def check_server(link: Link, keys: Keys) -> list[str]:
    """Raises if Redis is unreachable or too old; returns a warning for each risky setting."""
    link.call("EXISTS", keys.workers)  # On a Cluster, this finds the node whose settings matter.
    lines = link.call("INFO").decode(errors="replace").splitlines()
    info = dict(line.split(":", 1) for line in lines if ":" in line)
    if int(info.get("redis_version", "7").split(".")[0]) < 7:
        raise InputError(f"Redis is at {info['redis_version']}; use Redis 7 or later, or Valkey.")
    warnings = []
    if (policy := info.get("maxmemory_policy", "noeviction")) != "noeviction":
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


def _setting(link: Link, name: str) -> str | None:
    try:
        return as_dict(link.call("CONFIG", "GET", name))[name.encode()].decode()
    except (GraphExpError, KeyError):  # Hosted servers often hide CONFIG.
        return None
