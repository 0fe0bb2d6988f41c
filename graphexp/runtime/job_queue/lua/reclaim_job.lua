-- Takes over one job whose lease has run out. Returns its entry id, its fields and the attempt.
-- keys: stream
-- args: worker lease_ms
local abandoned = redis.call('XPENDING', keys.stream, GROUP, 'IDLE', args.lease_ms, '-', '+', 100)
for _, pending in ipairs(abandoned) do
  local entry_id, _owner, _idle_ms, earlier_attempts = unpack(pending)
  -- An entry that was deleted meanwhile cannot be claimed.
  local claimed = redis.call('XCLAIM', keys.stream, GROUP, args.worker, 0, entry_id)[1]
  if claimed then
    local _, fields = unpack(claimed)
    return {entry_id, fields, earlier_attempts + 1}
  end
end
