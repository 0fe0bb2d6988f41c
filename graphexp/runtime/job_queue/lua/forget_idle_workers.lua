-- Removes from the group each worker that holds no job and has long been silent.
-- keys: stream
-- args: idle_ms
if redis.call('EXISTS', keys.stream) == 0 then return end
for _, described in ipairs(call_unless('NOGROUP', 'XINFO', 'CONSUMERS', keys.stream, GROUP) or {}) do
  local worker = by_name(described)
  if worker.pending == 0 and worker.idle > tonumber(args.idle_ms) then
    redis.call('XGROUP', 'DELCONSUMER', keys.stream, GROUP, worker.name)
  end
end
