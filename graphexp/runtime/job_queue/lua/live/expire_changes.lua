-- Deletes some of the changes that have left the window. Returns whether there may be more.
-- flags: allow-oom
-- include: live/head
-- args: window_seconds window_events
local published = head_number('published')
if not published then return 0 end
local oldest_stamp = now_us() - 1000000 * tonumber(args.window_seconds)
for _ = 1, MOST_ENTRIES do
  local position, fields = entry_from(keys.changes, 0)
  if not position then return 0 end
  local is_recent = tonumber(fields.stamp) >= oldest_stamp
  if is_recent and published - position < tonumber(args.window_events) then return 0 end
  redis.call('XTRIM', keys.changes, 'MINID', whole(position + 1))
  redis.call('HSET', keys.head, 'expired', whole(position))
end
return 1
