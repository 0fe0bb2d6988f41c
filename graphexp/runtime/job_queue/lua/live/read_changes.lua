-- Returns the newest expired position, the last position that was read, and the changes up to it.
-- flags: no-writes
-- include: live/head
-- args: after
local through, found = tonumber(args.after), {}
local entries = redis.call('XRANGE', keys.changes, whole(through + 1), '+', 'COUNT', MOST_ENTRIES)
for _, entry in ipairs(entries) do
  local position, fields = read_entry(entry)
  through = position
  table.insert(found, fields.changes)
end
return {head_number('expired') or 0, through, table.concat(found)}
