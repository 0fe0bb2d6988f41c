-- Forgets an audit that has expired, or queues its lost jobs again. Returns 1 for the second.
-- If the jobs were not lost after all, a chunk that runs twice still counts once.
-- include: audit
-- args: jobs_were_lost
if redis.call('EXISTS', keys.audit) == 0 then
  redis.call('ZREM', keys.all_audits, args.audit_id)
  redis.call('HDEL', keys.open_audits, args.audit_id)
  redis.call('DEL', keys.targets, keys.results)
  return 0
end
if not is_open() or args.jobs_were_lost ~= '1' then return 0 end

local released, missing = stored_number('released'), 0
for chunk = 0, released - 1 do
  if redis.call('HEXISTS', keys.results, chunk) == 0 then
    enqueue_search(chunk)
    missing = missing + 1
  end
end
redis.call('HSET', keys.audit, 'done', released - missing)
release_jobs(1)
return 1
