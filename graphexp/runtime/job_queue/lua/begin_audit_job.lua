-- Marks the audit as running and returns its record. Drops the job if the audit has ended.
-- include: audit_job
if not audit_wants_job() then
  if owns(keys.queue, args.entry_id, args.worker) then acknowledge(keys.queue, args.entry_id) end
  return false
end
redis.call('HSET', keys.audit, 'state', 'RUNNING')
return redis.call('HGETALL', keys.audit)
