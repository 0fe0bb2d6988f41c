-- Begins a compaction that folds no further event, so that only the detector changes at its switch.
-- flags: allow-oom
-- include: live/head
-- args: worker
if not is_keeper(args.worker) or head_number('folding') then return 0 end
redis.call('HSET', keys.head, 'folding', whole(head_number('folded')),
  'folding_since_us', whole(now_us()))
return 1
