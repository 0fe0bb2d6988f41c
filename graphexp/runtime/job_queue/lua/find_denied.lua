-- Returns those of the commands that this user may not run, or that the server lacks. Each is
-- given as words with spaces between, in which KEY stands for one of our keys.
-- flags: no-writes
-- keys: sample
-- args: commands[]
local denied = {}
for _, command in ipairs(args.commands) do
  local words = {}
  for word in string.gmatch(command, '%S+') do
    table.insert(words, word == 'KEY' and keys.sample or word)
  end
  local is_known, is_allowed = pcall(redis.acl_check_cmd, unpack(words))
  if not (is_known and is_allowed) then table.insert(denied, command) end
end
return denied
