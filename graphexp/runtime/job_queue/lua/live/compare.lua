-- Says whether the log holds the ledger's last event: 'agrees', 'parted', or 'trimmed' if the log
-- starts after it. A stamp of 0 is not known.
-- flags: no-writes
-- include: live/head
-- args: opened_us position stamp
if redis.call('HGET', keys.head, 'opened_us') ~= args.opened_us then return 'parted' end
local position, last = tonumber(args.position), head_number('position')
if last < position then return 'parted' end
if position < head_number('folded') then return 'trimmed' end
if args.stamp == '0' then return 'agrees' end

local stamp = redis.call('HGET', keys.head, 'stamp')
if position < last then
  local found_at, entry = entry_from(keys.log, position)
  -- If the entry that ends there has been trimmed, the next one names its stamp.
  stamp = found_at == position and entry.stamp or entry.previous
end
return stamp == args.stamp and 'agrees' or 'parted'
