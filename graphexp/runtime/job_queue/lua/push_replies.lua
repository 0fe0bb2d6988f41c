-- Replies to some explain jobs of one service, and leaves them to be acknowledged.
-- keys: reply_list
-- args: replies[]
redis.call('RPUSH', keys.reply_list, unpack(args.replies))
redis.call('EXPIRE', keys.reply_list, MAX_WAIT_SECONDS)
