-- Count keys that accounts does not know against the clients that sent them.
-- Returns, for each client, the milliseconds for which it may have no more keys looked up.
local limit, waits = tonumber(ARGV[2]), {}
for i, client in ipairs(KEYS) do
  local total = call('INCRBY', client, ARGV[2 + i])
  call('EXPIRE', client, 60, 'NX')
  waits[i] = total >= limit and call('PTTL', client) or 0
end
return waits
