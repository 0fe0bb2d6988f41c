-- Adds an event that ends decisions, unless the log has one that the worker has yet to apply.
-- It may run at maxmemory, since a decision must not outlast its time.
-- flags: allow-oom
-- include: live/head
-- args: opened_us applied event
if redis.call('HGET', keys.head, 'opened_us') ~= args.opened_us then return 0 end
if head_number('parted') or (head_number('last_expiry') or 0) > tonumber(args.applied) then
  return 0
end
local position, stamp = append_entry(args.event, 1, '')
note_new_events(position, stamp)
redis.call('HSET', keys.head, 'last_expiry', position)
return 1
