-- Leases one of a sample's reviews, and returns its place; nil if others hold them all.
-- keys: leases
-- args: holder seconds places[]
local now = tonumber(redis.call('TIME')[1])
local leases = by_name(redis.call('HGETALL', keys.leases))

local function holder_of(place)
  local ends_at, holder = string.match(leases[place] or '', '^(%d+) (.+)$')
  if ends_at and tonumber(ends_at) > now then return holder end
  return nil
end

local function first_held_by(holder)
  for _, place in ipairs(args.places) do
    if holder_of(place) == holder then return place end
  end
  return nil
end

local place = first_held_by(args.holder) or first_held_by(nil)
if not place then return nil end
redis.call('HSET', keys.leases, place, string.format('%.0f %s', now + args.seconds, args.holder))
redis.call('EXPIRE', keys.leases, args.seconds)
return tonumber(place)
