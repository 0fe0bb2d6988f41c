-- Counts a worker as alive for one more lease. Returns the time and the number of live workers.
-- It may run at maxmemory, or a full Redis would look like a lack of workers.
-- flags: allow-oom
-- include: workers
-- args: worker lease_ms snapshot_ids
local entry = string.format('%.0f %s', now_ms + args.lease_ms, args.snapshot_ids)
redis.call('HSET', keys.workers, args.worker, entry)
if redis.call('PTTL', keys.workers) < tonumber(args.lease_ms) then
  redis.call('PEXPIRE', keys.workers, args.lease_ms)
end
return {now_ms, #live_workers()}
