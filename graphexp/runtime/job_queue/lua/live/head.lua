-- For the scripts of the live graph. docs/formats.md lists the fields of the head.
--
-- An entry of the log or of the changes has the position of its last event as its id.
-- keys: head log changes seen seen_older settings keeper

local function head_number(field)
  return tonumber(redis.call('HGET', keys.head, field))
end

local function whole(number)
  return string.format('%.0f', number)
end

local function now_us()
  local seconds, microseconds = unpack(redis.call('TIME'))
  return seconds * 1000000 + microseconds
end

-- Returns an entry's position, and its fields by name.
local function read_entry(entry)
  local entry_id, names_and_values = unpack(entry)
  return tonumber(string.match(entry_id, '%d+')), by_name(names_and_values)
end

-- Returns the same for the entry that holds a position, or else the next. Nil if there is none.
local function entry_from(stream, position)
  local entry = redis.call('XRANGE', stream, whole(position), '+', 'COUNT', 1)[1]
  if entry then return read_entry(entry) end
end

-- Each entry names the stamp of the one before. If Redis loses the end of the log and other events
-- take those positions, a worker thus sees that they do not follow on from what it has applied.
local function append_entry(events, count, switch_to, stamp)
  local previous = head_number('stamp')
  local position = whole(head_number('position') + count)
  stamp = whole(stamp or math.max(now_us(), previous + 1))
  redis.call('XADD', keys.log, position .. '-0', 'events', events, 'count', count,
    'stamp', stamp, 'previous', whole(previous), 'switch_to', switch_to)
  redis.call('HSET', keys.head, 'position', position, 'stamp', stamp)
  return position, stamp
end

-- Notes that callers' events, or an expiry, are waiting for a compaction.
local function note_new_events(position, stamp)
  redis.call('HSET', keys.head, 'last_event', position, 'settles', 0)
  redis.call('HSETNX', keys.head, 'waiting_since_us', stamp)
end

local function is_keeper(worker)
  return redis.call('GET', keys.keeper) == worker and redis.call('EXISTS', keys.head) == 1
end
