"""Every change to an audit, each as one atomic script.

Only a window of an audit's chunks is in the stream at a time, and finishing one releases the next.
Audits therefore take turns, and a small one never waits for all of a huge one.
"""

from graphexp.runtime.job_queue.consumer import OWNS
from graphexp.runtime.job_queue.keys import JOB_VERSION, Keys
from graphexp.runtime.job_queue.link import Script

REPORT_CHUNK = -1
"""The job that follows an audit's last chunk."""


def keys_of(keys: Keys, audit_id: str) -> list[str]:
    """The KEYS of every script here. Its first argument is the audit's id."""
    own = keys.audit(audit_id), keys.targets(audit_id), keys.results(audit_id)
    return [*own, keys.chunks, keys.active, keys.audits, keys.latest, keys.set_aside]


_SHARED = f"""{OWNS}
local audit, targets, results, stream, active, index, latest, set_aside = unpack(KEYS)
local id = ARGV[1]
local function number(field) return tonumber(redis.call('HGET', audit, field)) end
local function micros()
  local time = redis.call('TIME')
  return time[1] * 1000000 + time[2]
end
local function is_open()
  local state = redis.call('HGET', audit, 'state')
  return state == 'QUEUED' or state == 'RUNNING'
end
local function enqueue(chunk)
  redis.call('XADD', stream, '*', 'version', {JOB_VERSION}, 'audit', id, 'chunk', chunk,
    'submitted_us', redis.call('HGET', audit, 'submitted_us'))
end
local function is_wanted(entry)
  -- An idempotency key that is used again after its audit expired gives the same id.
  local job = redis.call('XRANGE', stream, entry, entry)[1]
  return is_open() and job ~= nil and job[2][8] == redis.call('HGET', audit, 'submitted_us')
end
local function release(window)
  local chunks, released, done = number('chunks'), number('released'), number('done')
  if done == chunks then enqueue({REPORT_CHUNK}) end
  while released < chunks and released - done < tonumber(window) do
    enqueue(released)
    released = released + 1
  end
  redis.call('HSET', audit, 'released', released)
  redis.call('HSET', active, id, chunks - done)
end
local function close(state)
  local ttl = number('ttl')
  redis.call('HDEL', active, id)
  redis.call('HSET', audit, 'state', state, 'expires_at', math.floor(micros() / 1000000) + ttl)
  for _, key in ipairs({{audit, targets, results}}) do redis.call('EXPIRE', key, ttl) end
end
"""

SUBMIT = Script(f"""{_SHARED}
local fingerprint, most, window, listed = ARGV[2], tonumber(ARGV[3]), ARGV[4], ARGV[5]
local earlier = redis.call('HGET', audit, 'fingerprint')
if earlier then return earlier == fingerprint and 'accepted' or 'conflict' end
if redis.call('HLEN', active) >= most then return 'full' end
local newest = redis.call('ZRANGE', index, -1, -1, 'WITHSCORES')[2]
local now = string.format('%.0f', math.max(micros(), (newest or 0) + 1))
redis.call('HSET', audit, 'fingerprint', fingerprint, 'state', 'QUEUED', 'submitted_us', now,
  'released', 0, 'done', 0, 'completed', 0, unpack(ARGV, 6))
redis.call('DEL', targets, results)
if #listed > 0 then redis.call('SET', targets, listed) end
redis.call('ZADD', index, now, id)
release(window)
return 'accepted'
""")

# Allowed at maxmemory, since it is the way to let an audit expire.
CANCEL = Script(f"""#!lua flags=allow-oom
{_SHARED}
if is_open() then close('CANCELLED') end
""")

# In the next four, ARGV[2] is the worker and ARGV[3] its stream entry.
BEGIN = Script(f"""{_SHARED}
if not is_wanted(ARGV[3]) then
  if owns(stream, ARGV[3], ARGV[2]) then acknowledge(stream, ARGV[3]) end
  return false
end
redis.call('HSET', audit, 'state', 'RUNNING')
return redis.call('HGETALL', audit)
""")

_OWNED = f"""{_SHARED}
if not owns(stream, ARGV[3], ARGV[2]) then return 0 end
local function finish(change)
  -- The change comes first: at maxmemory Redis refuses a script only at its first write.
  local counted = is_wanted(ARGV[3]) and change()
  acknowledge(stream, ARGV[3])
  return counted and 1 or 0
end
"""

FINISH_CHUNK = Script(f"""{_OWNED}
local chunk, rows, window = ARGV[4], ARGV[5], ARGV[6]
return finish(function()
  if redis.call('HSETNX', results, chunk, ARGV[7]) == 0 then return false end
  redis.call('HINCRBY', audit, 'done', 1)
  redis.call('HINCRBY', audit, 'completed', rows)
  release(window)
  return true
end)
""")

FINISH_REPORT = Script(f"""{_OWNED}
return finish(function()
  redis.call('HSET', audit, 'report', ARGV[4])
  redis.call('HDEL', audit, 'error')
  if #ARGV[5] > 0 then redis.call('SET', latest, ARGV[5], 'EX', number('ttl')) end
  close('SUCCEEDED')
  return true
end)
""")

SET_ASIDE = Script(f"""{_OWNED}
return finish(function()
  redis.call('HSET', audit, 'error', ARGV[5])
  redis.call('XADD', set_aside, 'MAXLEN', 1000, '*',
    'audit', id, 'chunk', ARGV[4], 'error', ARGV[5])
  redis.call('EXPIRE', set_aside, number('ttl'))
  close('FAILED')
  return true
end)
""")

# ARGV[2] says whether its jobs were lost. If they were not, a repeated chunk still counts once.
REPAIR = Script(f"""{_SHARED}
if redis.call('EXISTS', audit) == 0 then
  redis.call('ZREM', index, id)
  redis.call('HDEL', active, id)
  redis.call('DEL', targets, results)
elseif is_open() and ARGV[2] == '1' then
  local missing = 0
  for chunk = 0, number('released') - 1 do
    if redis.call('HEXISTS', results, chunk) == 0 then
      enqueue(chunk)
      missing = missing + 1
    end
  end
  redis.call('HSET', audit, 'done', number('released') - missing)
  release(1)
  return 1
end
return 0
""")
