-- Remember keys that accounts does not know, and count them against the clients that sent them.
-- Returns, for each client, the milliseconds for which it may have no more keys looked up.
for _, digest in ipairs(input.digests) do
  local key = KEY .. digest
  -- A grant that came while the look-up was under way is newer than its answer.
  if input.overwrite or call('EXISTS', key) == 0 then
    call('SET', key, '', 'PX', input.remember)
  end
end

local waits = {}
for i, sent in ipairs(input.clients) do
  local client, keys = 'gate:unknown:' .. sent[1], sent[2]
  local total = call('INCRBY', client, keys)
  if total == keys then
    call('EXPIRE', client, 60)
  end
  waits[i] = total >= input.limit and call('PTTL', client) or 0
end
return waits
