-- Stores what some entries of the log did, unless another worker has. The lists have an item for
-- each entry. Returns the published position, or -1 if the worker has applied another history.
-- It may run at maxmemory, since nothing is compacted until it is published.
-- flags: allow-oom
-- include: live/head
-- args: after stamp unsettled positions[] changes[] reviews[] labels[] scores[]
local published, last = head_number('published'), tonumber(args.positions[#args.positions])
if not published or published < tonumber(args.after) then return -1 end
if published >= last then return published end
local _, entry = entry_from(keys.log, last)
if not entry or entry.stamp ~= args.stamp then return -1 end

local first_new = 1
while tonumber(args.positions[first_new]) <= published do first_new = first_new + 1 end
redis.call('XADD', keys.changes, whole(last) .. '-0', 'stamp', args.stamp,
  'changes', table.concat(args.changes, '', first_new),
  'reviews', table.concat(args.reviews, '', first_new),
  'labels', table.concat(args.labels, '', first_new),
  'scores', table.concat(args.scores, '', first_new))
redis.call('HSET', keys.head, 'published', whole(last), 'unsettled', args.unsettled)

-- Once the switch is published, no worker needs the events that the new snapshot holds.
local switch_at = head_number('switch_at')
if switch_at and switch_at <= last then
  local folded = head_number('folding')
  redis.call('HSET', keys.head, 'snapshot', redis.call('HGET', keys.head, 'next'),
    'folded', whole(folded), 'since', whole(switch_at), 'started_us', whole(now_us()))
  redis.call('HINCRBY', keys.head, 'compactions', 1)
  redis.call('HDEL', keys.head, 'folding', 'folding_since_us', 'next', 'switch_at')
  redis.call('XTRIM', keys.log, 'MINID', whole(folded + 1))
  redis.call('UNLINK', keys.seen_older)
end
return last
