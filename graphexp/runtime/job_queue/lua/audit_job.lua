-- For the scripts that a worker runs for one job of an audit.
-- include: leases audit
-- args: worker entry_id submitted_us

local function audit_wants_job()
  local is_queued = #redis.call('XRANGE', keys.queue, args.entry_id, args.entry_id) > 0
  -- An idempotency key that is used again after its audit expired gives the same audit id.
  local is_same_audit = args.submitted_us == redis.call('HGET', keys.audit, 'submitted_us')
  return is_open() and is_queued and is_same_audit
end

-- Stores the job's result by calling `store`, and acknowledges the job. Returns 1 if the result
-- counted: the worker still owned the job, the audit wanted it, and `store` returned true.
local function finish_job(store)
  if not owns(keys.queue, args.entry_id, args.worker) then return 0 end
  -- Storing comes first, since at maxmemory Redis refuses a script only at its first write.
  local counted = audit_wants_job() and store()
  acknowledge(keys.queue, args.entry_id)
  return counted and 1 or 0
end
