-- Notes, for one more lease, which notice a process has acted on. Forgets those that have gone.
-- flags: allow-oom
-- keys: followers
-- args: process notice lease
local now = tonumber(redis.call('TIME')[1])
for process, lease in pairs(by_name(redis.call('HGETALL', keys.followers))) do
  if tonumber(string.match(lease, '%d+')) < now then redis.call('HDEL', keys.followers, process) end
end
local lease = string.format('%.0f %s', now + args.lease, args.notice)
redis.call('HSET', keys.followers, args.process, lease)
redis.call('EXPIRE', keys.followers, LONGEST_LEASE_SECONDS)
