-- The broker has these accounts' totals. What was read is named by its SHA-1, and whatever has
-- changed since then stays for the next report.
local input, reported = cjson.decode(ARGV[2]), {}

local function drop_if_unchanged(fields)
  for field, sha1 in pairs(fields) do
    if redis.sha1hex(call('HGET', details, field) or '') ~= sha1 then
      return
    end
  end
  for field in pairs(fields) do
    call('HDEL', details, field)
  end
end

for i, account in ipairs(input.accounts) do
  counters_key, details = KEYS[2 * i], KEYS[2 * i + 1]
  local packed = call('GET', counters_key)
  if packed and call('EXPIRE', details, KEEP_SECONDS) == 0 then
    call('DEL', counters_key)  -- an eviction took its other half
    packed = false
  end
  if packed then
    call('HSET', details, 'reported_at', input.read_at)
    for _, fields in ipairs(account.old) do
      drop_if_unchanged(fields)
    end
  end
  if not packed then
    reported[#reported + 1] = account.id
  elseif redis.sha1hex(packed) == account.sha1 then
    unpack_counters(packed, counters).changes = 0
    save_counters()
    reported[#reported + 1] = account.id
  end
end
if #reported > 0 then
  call('ZREM', KEYS[1], unpack(reported))
end
