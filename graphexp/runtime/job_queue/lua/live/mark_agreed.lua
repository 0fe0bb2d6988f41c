-- Notes that the log continues this ledger. That also makes a log of version 1 one of version 2.
-- flags: allow-oom
-- include: live/head
-- args: opened_us ledger
if redis.call('HGET', keys.head, 'opened_us') ~= args.opened_us then return 0 end
redis.call('HSET', keys.head, 'version', LOG_VERSION, 'ledger', args.ledger)
return redis.call('HDEL', keys.head, 'parted')
