-- Remembers the token that a service is about to put into the store, in front of the last few.
-- flags: allow-oom
-- keys: claims
-- args: token
local earlier = redis.call('GET', keys.claims) or ''
redis.call('SET', keys.claims, string.sub(args.token .. ' ' .. earlier, 1, KEPT_LENGTH))
