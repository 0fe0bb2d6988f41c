-- Starts the log with the events that the ledger has since its snapshot. It takes the place of the
-- log that was opened at `replaces`, or of none if that is empty. Returns whether it did.
-- include: live/head
-- args: replaces ledger snapshot folded since started_us stamp has_news
-- args: segments[] counts[] stamps[] seen_fields[] seen_values[]
if (redis.call('HGET', keys.head, 'opened_us') or '') ~= args.replaces then return 0 end
redis.call('DEL', keys.head, keys.log, keys.changes, keys.seen, keys.seen_older)
redis.call('HSET', keys.head, 'version', LOG_VERSION, 'ledger', args.ledger,
  'opened_us', whole(now_us()), 'snapshot', args.snapshot, 'folded', args.folded,
  'since', args.since, 'started_us', args.started_us, 'position', args.folded,
  'last_event', args.folded)
for index, events in ipairs(args.segments) do
  -- It may hide a switch, so no worker may take it as following on from what it has applied.
  redis.call('HSET', keys.head, 'stamp', RESTORED)
  local position, stamp = append_entry(events, args.counts[index], '', args.stamps[index])
  if args.has_news == '1' then note_new_events(position, stamp) end
end
for index, field in ipairs(args.seen_fields) do
  redis.call('HSET', keys.seen, field, args.seen_values[index])
end
local position = whole(head_number('position'))
redis.call('HSET', keys.head, 'published', position, 'expired', position, 'stamp', args.stamp)
return 1
