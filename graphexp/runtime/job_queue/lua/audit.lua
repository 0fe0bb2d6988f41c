-- For the scripts that change one audit.
--
-- Only a window of an audit's chunks is in the queue at a time, and finishing one releases the
-- next. Audits therefore take turns, and a small one never waits for all of a huge one.
-- keys: audit targets results queue open_audits all_audits latest_rates latest_by_detector set_aside
-- args: audit_id

local function stored_number(field)
  return tonumber(redis.call('HGET', keys.audit, field))
end

local function now_us()
  local seconds, microseconds = unpack(redis.call('TIME'))
  return seconds * 1000000 + microseconds
end

local function is_open()
  local state = redis.call('HGET', keys.audit, 'state')
  return state == 'QUEUED' or state == 'RUNNING'
end

-- The kind's own fields follow it, as names and values.
local function enqueue(kind, ...)
  redis.call('XADD', keys.queue, '*', 'version', JOB_VERSION, 'kind', kind, 'audit', args.audit_id,
    'submitted_us', redis.call('HGET', keys.audit, 'submitted_us'), ...)
end

-- Queues chunks until `window` of them are under way, or the report once all are done. An audit of
-- the live graph has no chunks until its snapshot is made.
local function release_jobs(window)
  if redis.call('HEXISTS', keys.audit, 'pinning') == 1 then
    enqueue(PIN_KIND)
    redis.call('HSET', keys.open_audits, args.audit_id, 1)
    return
  end
  local chunks = stored_number('chunks')
  local released, done = stored_number('released'), stored_number('done')
  if done == chunks then enqueue(REPORT_KIND) end
  while released < chunks and released - done < tonumber(window) do
    enqueue(SEARCH_KIND, 'chunk', released)
    released = released + 1
  end
  redis.call('HSET', keys.audit, 'released', released)
  redis.call('HSET', keys.open_audits, args.audit_id, chunks - done)
end

-- Ends the audit, and gives all its keys their expiry. Returns the seconds until that.
local function close(state)
  local ttl = stored_number('ttl') or 86400 -- Even an audit whose record is damaged must end.
  local expires_at = math.floor(now_us() / 1000000) + ttl
  redis.call('HDEL', keys.open_audits, args.audit_id)
  redis.call('HSET', keys.audit, 'state', state, 'expires_at', expires_at)
  for _, key in ipairs({keys.audit, keys.targets, keys.results}) do
    redis.call('EXPIRE', key, ttl)
  end
  return ttl
end
