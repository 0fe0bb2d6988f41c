-- Notes that the ledger has events which the log lacks. The log then takes no more, and a service
-- opens it again. Nothing happens if that has been done since `opened_us` was read.
-- flags: allow-oom
-- include: live/head
-- args: opened_us
if redis.call('HGET', keys.head, 'opened_us') ~= args.opened_us then return 0 end
return redis.call('HSET', keys.head, 'parted', 1)
