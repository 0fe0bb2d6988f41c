-- Sets a field of the erasures' hash.
-- flags: allow-oom
-- keys: erasures
-- args: field value
redis.call('HSET', keys.erasures, args.field, args.value)
