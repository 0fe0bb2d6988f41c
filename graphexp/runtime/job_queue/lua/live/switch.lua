-- Adds the event from which on the offered snapshot serves.
-- flags: allow-oom
-- include: live/head
-- args: worker snapshot event
if not is_keeper(args.worker) or head_number('switch_at') then return 0 end
if redis.call('HGET', keys.head, 'next') ~= args.snapshot then return 0 end
local position = append_entry(args.event, 1, args.snapshot)
redis.call('HSET', keys.head, 'switch_at', position)
return 1
