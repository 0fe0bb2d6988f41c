-- Adds callers' events to the log, but for the repeats and the impossible ones.
--
-- The lists have an item for each event; candidates.py describes them. Returns a refusal, or
-- 'done' with the log's position and a letter for the fate of each event.
-- include: live/head
-- args: snapshot known_position max_lag max_log_events stored_detectors[]
-- args: fields[] wanted[] stored[] events[] second_fields[] doubts[] replaces[]
if redis.call('HGET', keys.head, 'snapshot') ~= args.snapshot then return {'stale'} end
local position = head_number('position')
if position < tonumber(args.known_position) or head_number('parted') then return {'stale'} end
if position - head_number('published') >= tonumber(args.max_lag) then return {'lagging'} end
if position - head_number('folded') >= tonumber(args.max_log_events) then return {'full'} end

local function state_of(value) return string.sub(value, 1, 1) end
local function digests_of(value) return string.sub(value, 2) end
local function links_of(value) return string.sub(value, 2, 1 + DIGEST_LENGTH) end
local function has_event_digest(value) return #value > 1 + DIGEST_LENGTH end

-- Each of these returns an event's fate and, if it is accepted, what is known afterwards.
local function judge_review(known, wanted, stored)
  if known == '' then return ACCEPTED, wanted end
  if known == wanted then return REPEATED end
  local has_same_links = links_of(known) == links_of(wanted)
  if state_of(known) == REMOVED then return has_same_links and REPEATED or REMOVED_ID end
  local differs_from_snapshot = state_of(stored) == PRESENT and stored ~= wanted
  local may_be_same = state_of(known) == REINSTATED and not differs_from_snapshot
  return (may_be_same and has_same_links) and REPEATED or TAKEN_ID
end

local function judge_removal(known)
  if known == '' then return UNKNOWN_REVIEW end
  if state_of(known) == REMOVED then return REPEATED end
  return ACCEPTED, REMOVED .. digests_of(known)
end

local function judge_reinstatement(known, wanted)
  if known == '' then return NEVER_REMOVED end
  if state_of(known) ~= REMOVED then return REPEATED end
  if wanted == REINSTATED then return FORGOTTEN end
  return ACCEPTED, has_event_digest(known) and PRESENT .. digests_of(known) or wanted
end

local function judge(known, wanted, stored)
  local state = state_of(wanted)
  if state == PRESENT then return judge_review(known, wanted, stored) end
  if state == REMOVED then return judge_removal(known) end
  if state == REINSTATED then return judge_reinstatement(known, wanted) end
  if known == wanted then return REPEATED end
  return ACCEPTED, wanted
end

local fates, accepted, updates, in_this_call = {}, {}, {}, {}

local function remember(field, value)
  in_this_call[field] = value
  table.insert(updates, field)
  table.insert(updates, value)
end

local function is_remembered(field)
  return in_this_call[field] or redis.call('HEXISTS', keys.seen, field) == 1
    or redis.call('HEXISTS', keys.seen_older, field) == 1
end

local sent_reviews = {}
for index, field in ipairs(args.fields) do
  if state_of(args.wanted[index]) == PRESENT then sent_reviews[field] = true end
end

-- A label, a score or a decision may come before its review, so only an account's id shows a mistake.
local function names_account(doubt)
  if doubt == '' then return false end
  local id = string.sub(doubt, 2)
  if state_of(doubt) ~= STORED_ACCOUNT and not is_remembered(ACCOUNT_FIELD .. id) then
    return false
  end
  return not (sent_reviews[REVIEW_FIELD .. id] or is_remembered(REVIEW_FIELD .. id))
end

-- Whether someone has decided on a target since the decision that this one is meant to replace.
local function is_overtaken(index)
  if (args.replaces[index] or '') == '' then return false end
  local field = args.second_fields[index]
  local last = redis.call('HGET', keys.seen, field) or redis.call('HGET', keys.seen_older, field)
  return last and last ~= args.replaces[index]
end

-- The names in the log, as one text; and as a set with the snapshot's, and how many those are.
local logged_detectors, detectors, detector_count

local function read_detectors()
  logged_detectors = redis.call('HGET', keys.seen, DETECTORS_FIELD)
    or redis.call('HGET', keys.seen_older, DETECTORS_FIELD) or ''
  detectors, detector_count = {[OWN] = true}, 0
  local names = table.concat(args.stored_detectors, '\n') .. '\n' .. logged_detectors
  for name in string.gmatch(names, '[^\n]+') do
    if not detectors[name] then detectors[name], detector_count = true, detector_count + 1 end
  end
end

-- Notes the detector of a score, or returns false if there is no room for one more.
local function admit_detector(field)
  if state_of(field) ~= SCORE_FIELD then return true end
  if not detectors then read_detectors() end
  local name = string.match(field, '[^\n]+', 2)
  if detectors[name] then return true end
  if detector_count >= MAX_SCORED_DETECTORS then return false end
  detectors[name], detector_count = true, detector_count + 1
  logged_detectors = logged_detectors .. '\n' .. name
  remember(DETECTORS_FIELD, logged_detectors)
  return true
end

if #args.fields > 0 then
  local recent = redis.call('HMGET', keys.seen, unpack(args.fields))
  local older = redis.call('HMGET', keys.seen_older, unpack(args.fields))
  for index, field in ipairs(args.fields) do
    local wanted, stored = args.wanted[index], args.stored[index]
    local known = in_this_call[field] or recent[index] or older[index] or stored
    local fate, afterwards = ACCOUNT_ID, nil
    if known ~= '' or not names_account(args.doubts[index]) then
      fate, afterwards = judge(known, wanted, stored)
    end
    if afterwards and is_overtaken(index) then fate, afterwards = OVERTAKEN, nil end
    if afterwards and not admit_detector(field) then fate, afterwards = TOO_MANY_DETECTORS, nil end
    fates[index] = fate
    if afterwards then
      table.insert(accepted, args.events[index])
      remember(field, afterwards)
      if args.second_fields[index] ~= '' then remember(args.second_fields[index], wanted) end
    end
  end
end

if #accepted > 0 then
  -- The log comes first. If that fails, the events must not pass for repeats when they come again.
  note_new_events(append_entry(table.concat(accepted), #accepted, ''))
  redis.call('HSET', keys.seen, unpack(updates))
end
return {'done', position + #accepted, table.concat(fates)}
