-- Removes from the group each worker that holds no job and has long been silent.
-- keys: stream
-- args: idle_ms
for _, pairs_of_fields in ipairs(redis.pcall('XINFO', 'CONSUMERS', keys.stream, GROUP)) do
  local worker = {}
  for index = 1, #pairs_of_fields, 2 do
    worker[pairs_of_fields[index]] = pairs_of_fields[index + 1]
  end
  if worker.pending == 0 and worker.idle > tonumber(args.idle_ms) then
    redis.call('XGROUP', 'DELCONSUMER', keys.stream, GROUP, worker.name)
  end
end
