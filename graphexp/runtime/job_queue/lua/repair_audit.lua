-- Forgets an audit that has expired, or queues its lost jobs again. Returns 1 for the second.
-- include: audit
if redis.call('EXISTS', keys.audit) == 0 then
  redis.call('ZREM', keys.all_audits, args.audit_id)
  redis.call('HDEL', keys.open_audits, args.audit_id)
  redis.call('DEL', keys.targets, keys.results)
  return 0
end
if not is_open() then return 0 end

-- The queue is short, since it holds only a window of each audit's chunks.
local submitted_us = redis.call('HGET', keys.audit, 'submitted_us')
local is_queued, queued_jobs = {}, 0
for _, entry in ipairs(redis.call('XRANGE', keys.queue, '-', '+')) do
  local job = by_name(entry[2])
  if job.audit == args.audit_id and job.submitted_us == submitted_us then
    if job.chunk then is_queued[tonumber(job.chunk)] = true end
    queued_jobs = queued_jobs + 1
  end
end
local released = stored_number('released')
if queued_jobs > 0 and queued_jobs >= released - stored_number('done') then return 0 end

local unfinished = 0
for chunk = 0, released - 1 do
  if redis.call('HEXISTS', keys.results, chunk) == 0 then
    unfinished = unfinished + 1
    if not is_queued[chunk] then enqueue(SEARCH_KIND, 'chunk', chunk) end
  end
end
redis.call('HSET', keys.audit, 'done', released - unfinished)
release_jobs(1)
return 1
