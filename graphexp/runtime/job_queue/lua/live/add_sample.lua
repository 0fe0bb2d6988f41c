-- Stores a sample, unless the list of samples has changed since it was read. Returns whether it did.
-- keys: samples sample
-- args: list_before list_after content seconds
if (redis.call('GET', keys.samples) or '') ~= args.list_before then return 0 end
redis.call('HSET', keys.sample, 'sample', args.content)
redis.call('EXPIRE', keys.sample, args.seconds)
redis.call('SET', keys.samples, args.list_after, 'EX', args.seconds)
return 1
