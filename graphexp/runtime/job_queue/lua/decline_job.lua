-- Gives a job back without counting this attempt, if some live worker has yet to decline it.
-- Returns whether it has done so. `declined` holds the workers that have declined this job.
-- include: leases workers
-- keys: stream declined
-- args: worker entry_id attempt idle_ms
if not owns(keys.stream, args.entry_id, args.worker) then return 1 end
redis.call('HSET', keys.declined, args.worker, 1)
redis.call('EXPIRE', keys.declined, 3600)
live_workers() -- This deletes the others.
for _, worker in ipairs(redis.call('HKEYS', keys.workers)) do
  if redis.call('HEXISTS', keys.declined, worker) == 0 then
    redis.call('XCLAIM', keys.stream, GROUP, args.worker, 0, args.entry_id,
      'IDLE', args.idle_ms, 'RETRYCOUNT', args.attempt - 1, 'JUSTID')
    return 1
  end
end
return 0
