-- Starts every script. script.py follows it with the lines that fill `keys` and `args`.
local keys, args = {}, {}
local arguments_read = 0

local function next_argument()
  arguments_read = arguments_read + 1
  return ARGV[arguments_read]
end

local function next_list()
  local list = {}
  for index = 1, tonumber(next_argument()) do
    list[index] = next_argument()
  end
  return list
end

local function keys_from(position)
  return {unpack(KEYS, position)}
end

-- As redis.call, but returns nil for an error that holds the text `expected`.
local function call_unless(expected, ...)
  local reply = redis.pcall(...)
  if type(reply) ~= 'table' or not reply.err then return reply end
  if string.find(reply.err, expected, 1, true) then return nil end
  error(reply)
end

-- Turns a reply in which names and values alternate into a table.
local function by_name(names_and_values)
  local values = {}
  for index = 1, #names_and_values, 2 do
    values[names_and_values[index]] = names_and_values[index + 1]
  end
  return values
end
