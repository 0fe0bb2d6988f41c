-- Sets aside a job that kept failing, and fails its audit with the reason.
-- include: audit_job
-- args: kind chunk reason
return finish_job(function()
  redis.call('HSET', keys.audit, 'error', args.reason)
  local ttl = close('FAILED')
  redis.call('XADD', keys.set_aside, 'MAXLEN', 1000, '*',
    'audit', args.audit_id, 'chunk', args.chunk, 'error', args.reason, 'kind', args.kind)
  redis.call('EXPIRE', keys.set_aside, ttl)
  return true
end)
