-- For the scripts that need to know which workers are alive. A worker's entry in the hash is the
-- end of its lease in milliseconds, a space, and the ids of the snapshots that it has open.
-- keys: workers
local seconds, microseconds = unpack(redis.call('TIME'))
local now_ms = seconds * 1000 + math.floor(microseconds / 1000)

-- Returns the snapshot ids of each live worker, and deletes the entries of the others.
local function live_workers()
  local live, names_and_entries = {}, redis.call('HGETALL', keys.workers)
  for index = 1, #names_and_entries, 2 do
    local name, entry = names_and_entries[index], names_and_entries[index + 1]
    local lease_end_ms, snapshot_ids = string.match(entry, '(%d+) (.*)')
    if tonumber(lease_end_ms) > now_ms then
      table.insert(live, snapshot_ids)
    else
      redis.call('HDEL', keys.workers, name)
    end
  end
  return live
end
