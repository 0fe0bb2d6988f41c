-- Stores what a shadow has said of some events. Returns 0, and does nothing, unless those follow on
-- from the last that were stored.
-- keys: shadows records
-- args: shadow after position records
local field = args.shadow .. ':position'
if redis.call('HEXISTS', keys.shadows, args.shadow) == 0 then return 0 end
local stored = redis.call('HGET', keys.shadows, field) or '0'
if stored ~= args.after and stored ~= args.position then return 0 end
if stored ~= args.position and args.records ~= '' then
  redis.call('XADD', keys.records, args.position .. '-0', 'records', args.records)
end
redis.call('HSET', keys.shadows, field, args.position)
redis.call('HDEL', keys.shadows, args.shadow .. ':problem')
return 1
