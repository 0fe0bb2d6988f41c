-- Gives a worker a role for one more lease, unless another has it. Returns whether it has.
-- flags: allow-oom
-- keys: keeper
-- args: worker lease_ms
local keeper = redis.call('GET', keys.keeper)
if keeper and keeper ~= args.worker then return 0 end
if args.lease_ms == '0' then return redis.call('DEL', keys.keeper) end
redis.call('SET', keys.keeper, args.worker, 'PX', args.lease_ms)
return 1
