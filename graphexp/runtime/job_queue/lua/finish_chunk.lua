-- Stores a chunk's trees or the checksum of their file, once, and releases the next job.
-- include: audit_job
-- args: chunk rows trees window
return finish_job(function()
  if redis.call('HSETNX', keys.results, args.chunk, args.trees) == 0 then return false end
  redis.call('HINCRBY', keys.audit, 'done', 1)
  redis.call('HINCRBY', keys.audit, 'completed', args.rows)
  release_jobs(args.window)
  return true
end)
