-- For the scripts that act on a job which a worker has taken.

-- XACK ignores ownership, so each script must itself stop a worker whose lease has run out.
local function owns(stream, entry_id, worker)
  local pending = call_unless('NOGROUP', 'XPENDING', stream, GROUP, entry_id, entry_id, 1, worker)
  return pending ~= nil and #pending > 0
end

local function acknowledge(stream, entry_id)
  redis.call('XACK', stream, GROUP, entry_id)
  redis.call('XDEL', stream, entry_id)
end
