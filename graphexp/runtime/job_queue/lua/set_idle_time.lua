-- Sets how long the worker's jobs count as idle: 0 renews their lease, and a lease or more ends it.
-- include: leases
-- keys: stream
-- args: worker idle_ms entry_ids[]
for _, entry_id in ipairs(args.entry_ids) do
  if owns(keys.stream, entry_id, args.worker) then
    -- With JUSTID, this does not count as an attempt.
    redis.call('XCLAIM', keys.stream, GROUP, args.worker, 0, entry_id,
      'IDLE', args.idle_ms, 'JUSTID')
  end
end
