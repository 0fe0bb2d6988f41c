-- Stores the answer for one review of a sample. One that has just expired is not brought back.
-- keys: sample
-- args: place answer
if redis.call('EXISTS', keys.sample) == 1 then
  redis.call('HSET', keys.sample, args.place, args.answer)
end
return 0
