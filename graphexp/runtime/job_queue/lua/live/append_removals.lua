-- Adds an erasure's events to the log, and returns their last position; 0 if the log is closed.
-- They are not remembered against repeats, which are dropped by now.
-- flags: allow-oom
-- include: live/head
-- args: events count
if redis.call('EXISTS', keys.head) == 0 or head_number('parted') then return 0 end
local position, stamp = append_entry(args.events, args.count, '')
note_new_events(position, stamp)
return tonumber(position)
