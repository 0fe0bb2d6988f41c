-- Replies to explain jobs and acknowledges them. The three lists have an item for each job.
-- include: leases
-- keys: stream reply_lists[]
-- args: worker entry_ids[] replies[]
for index, entry_id in ipairs(args.entry_ids) do
  if owns(keys.stream, entry_id, args.worker) then
    redis.call('RPUSH', keys.reply_lists[index], args.replies[index])
    redis.call('EXPIRE', keys.reply_lists[index], MAX_WAIT_SECONDS)
    acknowledge(keys.stream, entry_id)
  end
end
