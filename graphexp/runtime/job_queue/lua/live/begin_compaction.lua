-- Sets the position up to which the log is to be folded: its end. What is known of the events up to
-- there moves to a hash of its own, which is dropped when the new snapshot takes over.
-- flags: allow-oom
-- include: live/head
-- args: worker
if not is_keeper(args.worker) or head_number('folding') then return 0 end
redis.call('HSET', keys.head,
  'folding', whole(head_number('position')), 'folding_since_us', whole(now_us()))
redis.call('HDEL', keys.head, 'waiting_since_us')
if redis.call('EXISTS', keys.seen) == 1 then redis.call('RENAME', keys.seen, keys.seen_older) end
return 1
