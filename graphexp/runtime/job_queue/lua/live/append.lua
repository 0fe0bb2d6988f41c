-- Adds callers' events to the log, but for the repeats and the impossible ones.
--
-- The four lists have an item for each event; candidates.py describes them. Returns a refusal, or
-- 'done' with the log's position and a letter for the fate of each event.
-- include: live/head
-- args: snapshot known_position max_lag max_log_events fields[] wanted[] stored[] events[]
if redis.call('HGET', keys.head, 'snapshot') ~= args.snapshot then return {'stale'} end
local position = head_number('position')
if position < tonumber(args.known_position) or head_number('parted') then return {'stale'} end
if position - head_number('published') >= tonumber(args.max_lag) then return {'lagging'} end
if position - head_number('folded') >= tonumber(args.max_log_events) then return {'full'} end

local function links_of(value) return string.sub(value, 2, 1 + DIGEST_LENGTH) end

-- Returns an event's fate and, if it is accepted, what is known of its review or label afterwards.
local function judge(known, wanted)
  local kind, is_removed = string.sub(wanted, 1, 1), string.sub(known, 1, 1) == REMOVED
  if kind == REMOVED then
    if known == '' then return UNKNOWN_REVIEW end
    if is_removed then return REPEATED end
    return ACCEPTED, REMOVED .. links_of(known)
  end
  if known == wanted then return REPEATED end
  if known == '' or kind ~= PRESENT then return ACCEPTED, wanted end
  if not is_removed then return TAKEN_ID end
  return links_of(known) == links_of(wanted) and REPEATED or REMOVED_ID
end

local fates, accepted, updates, in_this_call = {}, {}, {}, {}
if #args.fields > 0 then
  local recent = redis.call('HMGET', keys.seen, unpack(args.fields))
  local older = redis.call('HMGET', keys.seen_older, unpack(args.fields))
  for index, field in ipairs(args.fields) do
    local known = in_this_call[field] or recent[index] or older[index] or args.stored[index]
    local fate, afterwards = judge(known, args.wanted[index])
    fates[index] = fate
    if afterwards then
      in_this_call[field] = afterwards
      table.insert(accepted, args.events[index])
      table.insert(updates, field)
      table.insert(updates, afterwards)
    end
  end
end

if #accepted > 0 then
  -- The log comes first. If that fails, the events must not pass for repeats when they come again.
  note_new_events(append_entry(table.concat(accepted), #accepted, ''))
  redis.call('HSET', keys.seen, unpack(updates))
end
return {'done', position + #accepted, table.concat(fates)}
