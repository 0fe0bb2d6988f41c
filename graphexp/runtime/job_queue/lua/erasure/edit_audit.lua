-- Changes a field of an audit, unless that has expired meanwhile.
-- flags: allow-oom
-- keys: audit
-- args: field value
if redis.call('EXISTS', keys.audit) == 1 then
  redis.call('HSET', keys.audit, args.field, args.value)
end
