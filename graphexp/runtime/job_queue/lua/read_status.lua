-- Reads what the service's readiness and gauges need. It also deletes the explain jobs that are
-- too old for any caller to be waiting.
-- include: workers
-- keys: explain_queue audit_queue open_audits latest_rates latest_by_detector

local function depth_and_age(stream)
  local age_ms = 0
  local oldest = redis.call('XRANGE', stream, '-', '+', 'COUNT', 1)[1]
  if oldest then
    local entry_id = unpack(oldest)
    age_ms = now_ms - string.match(entry_id, '%d+')
  end
  return {redis.call('XLEN', stream), age_ms}
end

local function unexpired_rates()
  local found = {}
  for _, value in ipairs(redis.call('HVALS', keys.latest_by_detector)) do
    local expires_at = string.match(value, '%d+')
    if 1000 * expires_at > now_ms then table.insert(found, string.sub(value, #expires_at + 2)) end
  end
  return found
end

-- INFO is optional. Asking first keeps a denial out of Redis's ACL log.
local has_info, may_run_info = pcall(redis.acl_check_cmd, 'INFO', 'memory')
local memory_info = has_info and may_run_info and tostring(redis.pcall('INFO', 'memory')) or ''
local function memory_bytes(name)
  return tonumber(string.match(memory_info, name .. ':(%d+)')) or false
end

local oldest_wanted_ms = string.format('%.0f', now_ms - 1000 * MAX_WAIT_SECONDS)
redis.call('XTRIM', keys.explain_queue, 'MINID', oldest_wanted_ms)
return {
  'workers', live_workers(),
  'explain_queue', depth_and_age(keys.explain_queue),
  'audit_queue', depth_and_age(keys.audit_queue),
  'chunks_left', redis.call('HVALS', keys.open_audits),
  'latest_rates', redis.call('GET', keys.latest_rates) or '',
  'latest_by_detector', unexpired_rates(),
  'memory', memory_bytes('used_memory'),
  'max_memory', memory_bytes('maxmemory'),
}
