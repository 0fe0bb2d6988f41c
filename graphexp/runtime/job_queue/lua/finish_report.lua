-- Stores the report and ends the audit. `rates` is for the gauges, and may be empty.
-- include: audit_job
-- args: report rates detector is_default

-- A value is the second at which it expires, a space, and the rates. Only the newest few stay.
local function keep_for_detector(ttl)
  local expires_at = math.floor(now_us() / 1000000) + ttl
  redis.call('HSET', keys.latest_by_detector, args.detector, expires_at .. ' ' .. args.rates)
  if redis.call('PTTL', keys.latest_by_detector) < 1000 * ttl then
    redis.call('EXPIRE', keys.latest_by_detector, ttl)
  end
  local names = redis.call('HKEYS', keys.latest_by_detector)
  if #names <= tonumber(MAX_GAUGED_DETECTORS) then return end
  local oldest, earliest = nil, math.huge
  for _, name in ipairs(names) do
    local expiry = tonumber(string.match(redis.call('HGET', keys.latest_by_detector, name), '%d+'))
    if name ~= args.detector and expiry < earliest then oldest, earliest = name, expiry end
  end
  redis.call('HDEL', keys.latest_by_detector, oldest)
end

return finish_job(function()
  redis.call('HSET', keys.audit, 'report', args.report)
  redis.call('HDEL', keys.audit, 'error')
  if #args.rates > 0 then
    local ttl = stored_number('ttl')
    keep_for_detector(ttl)
    if args.is_default == '1' then redis.call('SET', keys.latest_rates, args.rates, 'EX', ttl) end
  end
  close('SUCCEEDED')
  return true
end)
