-- Adds an event that gives BP more work, if the log still ends where the worker has it.
-- There is a limit, since BP need not converge. The next event of a caller's lifts it.
-- include: live/head
-- args: stamp event
if redis.call('HGET', keys.head, 'stamp') ~= args.stamp then return 0 end
if (head_number('settles') or 0) >= MOST_SETTLES then return 0 end
redis.call('HINCRBY', keys.head, 'settles', 1)
append_entry(args.event, 1, '')
return 1
