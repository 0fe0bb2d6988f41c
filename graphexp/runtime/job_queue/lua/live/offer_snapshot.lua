-- Names the snapshot that a compaction has made, so that the workers and services can open it.
-- flags: allow-oom
-- include: live/head
-- args: worker position snapshot
if not is_keeper(args.worker) or head_number('folding') ~= tonumber(args.position) then return 0 end
return redis.call('HSETNX', keys.head, 'next', args.snapshot)
