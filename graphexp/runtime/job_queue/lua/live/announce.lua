-- Stores a service's settings for one more lease.
-- It may run at maxmemory, since without settings no compaction would begin and free memory.
-- flags: allow-oom
-- include: live/head
-- args: settings lease_seconds
redis.call('SET', keys.settings, args.settings, 'EX', args.lease_seconds)
