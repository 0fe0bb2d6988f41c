-- Stores the report and ends the audit. `rates` is for the gauges, and may be empty.
-- include: audit_job
-- args: report rates
return finish_job(function()
  redis.call('HSET', keys.audit, 'report', args.report)
  redis.call('HDEL', keys.audit, 'error')
  if #args.rates > 0 then
    redis.call('SET', keys.latest_rates, args.rates, 'EX', stored_number('ttl'))
  end
  close('SUCCEEDED')
  return true
end)
