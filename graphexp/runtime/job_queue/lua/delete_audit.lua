-- Deletes an audit with its rows. It may run at maxmemory, since it frees memory.
-- flags: allow-oom
-- include: audit
redis.call('DEL', keys.audit, keys.targets, keys.results)
redis.call('HDEL', keys.open_audits, args.audit_id)
-- A service's user need not have ZREM. This moves the audit to the old end of the list, from where a
-- worker removes it.
redis.call('ZADD', keys.all_audits, 0, args.audit_id)
