-- Adds entries to the draft of a stream, which has `copied` ones so far. Given `rest_from`, it then
-- copies the stream from that position on, and puts the draft in its place. Each entry has its size
-- in `words`. Returns 0 if Redis has lost the log or a part of the draft.
-- It may run at maxmemory, since an erasure must end.
-- flags: allow-oom
-- keys: stream draft head
-- args: opened_us copied rest_from positions[] sizes[] words[]
if redis.call('HGET', keys.head, 'opened_us') ~= args.opened_us then return 0 end
if redis.call('XLEN', keys.draft) ~= tonumber(args.copied) then return 0 end
local used = 0
for index, position in ipairs(args.positions) do
  local size = tonumber(args.sizes[index])
  redis.call('XADD', keys.draft, position .. '-0', unpack(args.words, used + 1, used + size))
  used = used + size
end
if args.rest_from == '' then return 1 end

local oldest = redis.call('XRANGE', keys.stream, '-', '+', 'COUNT', 1)[1]
if not oldest then
  redis.call('DEL', keys.stream, keys.draft)
  return 1
end
for _, entry in ipairs(redis.call('XRANGE', keys.stream, args.rest_from, '+')) do
  redis.call('XADD', keys.draft, entry[1], unpack(entry[2]))
end
redis.call('XTRIM', keys.draft, 'MINID', oldest[1]) -- The stream may have been trimmed meanwhile.
redis.call('UNLINK', keys.stream)
redis.call('RENAME', keys.draft, keys.stream)
return 1
