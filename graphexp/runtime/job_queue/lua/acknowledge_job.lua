-- Takes a job off its queue. Returns 0, and does nothing, if another worker has it by now.
-- include: leases
-- keys: stream
-- args: worker entry_id
if not owns(keys.stream, args.entry_id, args.worker) then return 0 end
acknowledge(keys.stream, args.entry_id)
return 1
