-- Stores a new audit and queues its first jobs. Returns 'accepted', 'conflict' or 'full'.
-- include: audit
-- args: fingerprint max_open_audits window listed_targets fields[]
local earlier_fingerprint = redis.call('HGET', keys.audit, 'fingerprint')
if earlier_fingerprint then
  if earlier_fingerprint == args.fingerprint then return 'accepted' end
  return 'conflict'
end
if redis.call('HLEN', keys.open_audits) >= tonumber(args.max_open_audits) then return 'full' end

-- No two audits get the same time, since a time is what marks a page in the list of audits.
local _newest_id, newest_us = unpack(redis.call('ZRANGE', keys.all_audits, -1, -1, 'WITHSCORES'))
local submitted_us = string.format('%.0f', math.max(now_us(), (newest_us or 0) + 1))
redis.call('HSET', keys.audit,
  'state', 'QUEUED', 'submitted_us', submitted_us,
  'released', 0, 'done', 0, 'completed', 0, unpack(args.fields))
redis.call('DEL', keys.targets, keys.results)
if #args.listed_targets > 0 then redis.call('SET', keys.targets, args.listed_targets) end
redis.call('ZADD', keys.all_audits, submitted_us, args.audit_id)
release_jobs(args.window)
-- This comes last, so that a repeat does everything again if the script has failed half way.
redis.call('HSET', keys.audit, 'fingerprint', args.fingerprint)
return 'accepted'
