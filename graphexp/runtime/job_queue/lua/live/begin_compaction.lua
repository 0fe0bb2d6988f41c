-- Sets the position up to which the log is to be folded: its end. What is known of the events up to
-- there moves to a hash of its own, which is dropped when the new snapshot takes over.
-- A compaction that has no snapshot yet is moved on in the same way.
-- flags: allow-oom
-- include: live/head
-- args: worker
if not is_keeper(args.worker) or redis.call('HEXISTS', keys.head, 'next') == 1 then return 0 end
redis.call('HSET', keys.head, 'folding', whole(head_number('position')))
redis.call('HSETNX', keys.head, 'folding_since_us', whole(now_us()))
redis.call('HDEL', keys.head, 'waiting_since_us')
if redis.call('EXISTS', keys.seen_older) == 1 then
  for field, known in pairs(by_name(redis.call('HGETALL', keys.seen))) do
    redis.call('HSET', keys.seen_older, field, known)
  end
  redis.call('UNLINK', keys.seen)
elseif redis.call('EXISTS', keys.seen) == 1 then
  redis.call('RENAME', keys.seen, keys.seen_older)
end
return 1
