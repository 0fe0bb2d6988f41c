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
