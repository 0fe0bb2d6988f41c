-- For the scripts that change one audit.
--
-- Only a window of an audit's chunks is in the queue at a time, and finishing one releases the
-- next. Audits therefore take turns, and a small one never waits for all of a huge one.
-- keys: audit targets results queue open_audits all_audits latest_rates set_aside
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

-- A worker that reads no `kind` may share this queue during an upgrade. It needs the other fields
-- in this order, and knows the report job by its chunk number.
local function enqueue(kind, chunk)
  redis.call('XADD', keys.queue, '*',
    'version', JOB_VERSION,
    'audit', args.audit_id,
    'chunk', chunk,
    'submitted_us', redis.call('HGET', keys.audit, 'submitted_us'),
    'kind', kind)
end

local function enqueue_search(chunk) enqueue(SEARCH_KIND, chunk) end
local function enqueue_report() enqueue(REPORT_KIND, REPORT_CHUNK_NUMBER) end

-- Without a chunk, a worker that reads no `kind` cannot mistake this job for one of the others.
local function enqueue_pin()
  redis.call('XADD', keys.queue, '*', 'version', JOB_VERSION, 'audit', args.audit_id,
    'submitted_us', redis.call('HGET', keys.audit, 'submitted_us'), 'kind', PIN_KIND)
end

-- Queues chunks until `window` of them are under way, or the report once all are done. An audit of
-- the live graph has no chunks until its snapshot is made.
local function release_jobs(window)
  if redis.call('HEXISTS', keys.audit, 'pinning') == 1 then
    enqueue_pin()
    redis.call('HSET', keys.open_audits, args.audit_id, 1)
    return
  end
  local chunks = stored_number('chunks')
  local released, done = stored_number('released'), stored_number('done')
  if done == chunks then enqueue_report() end
  while released < chunks and released - done < tonumber(window) do
    enqueue_search(released)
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
