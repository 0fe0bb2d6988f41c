-- Stores the plan of an audit whose snapshot has now been made, and releases its first jobs.
-- include: audit_job
-- args: window listed_targets fields[]
return finish_job(function()
  if redis.call('HEXISTS', keys.audit, 'pinning') == 0 then return false end
  redis.call('HSET', keys.audit, unpack(args.fields))
  redis.call('HDEL', keys.audit, 'pinning')
  redis.call('DEL', keys.targets)
  if #args.listed_targets > 0 then redis.call('SET', keys.targets, args.listed_targets) end
  release_jobs(args.window)
  return true
end)
