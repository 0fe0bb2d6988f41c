-- Writes something, so that a WAIT on this connection covers all that Redis has done before.
-- It may run at maxmemory, since cancelling and compacting need it, and they free memory.
-- flags: allow-oom
-- keys: mark
redis.call('SET', keys.mark, 1, 'EX', 60)
