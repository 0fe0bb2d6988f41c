-- Starts the log, unless it exists, with the events that the store has archived since its snapshot.
-- include: live/head
-- args: snapshot folded since started_us segments[] counts[] stamps[] seen_fields[] seen_values[]
if redis.call('EXISTS', keys.head) == 1 then return 0 end
redis.call('HSET', keys.head, 'version', LOG_VERSION, 'opened_us', whole(now_us()),
  'snapshot', args.snapshot, 'folded', args.folded, 'since', args.since,
  'started_us', args.started_us, 'position', args.folded, 'last_event', args.folded, 'stamp', 0)
redis.call('DEL', keys.log, keys.changes, keys.seen, keys.seen_older)
for index, events in ipairs(args.segments) do
  local position, stamp = append_entry(events, args.counts[index], '', args.stamps[index])
  if #args.seen_fields > 0 then note_new_events(position, stamp) end
end
for index, field in ipairs(args.seen_fields) do
  redis.call('HSET', keys.seen, field, args.seen_values[index])
end
local position = whole(head_number('position'))
redis.call('HSET', keys.head, 'published', position, 'expired', position)
return 1
