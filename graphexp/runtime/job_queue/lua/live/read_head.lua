-- Returns the head, with the settings, the time, and the stamp of the oldest unapplied event.
-- flags: no-writes
-- include: live/head
local head = redis.call('HGETALL', keys.head)
if #head == 0 then return false end
local _, unapplied = entry_from(keys.log, head_number('published') + 1)
return {head, redis.call('GET', keys.settings) or '', now_us(), unapplied and unapplied.stamp or 0}
