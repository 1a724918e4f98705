-- Store grants as the first release does, for its gateways. KEYS: the accounts, then the digests.
local input = cjson.decode(ARGV[2])
for i, grant in ipairs(input.accounts) do
  if grant.version >= tonumber(call('HGET', KEYS[i], 'version') or 0) then
    call('HSET', KEYS[i], 'version', grant.version, 'terms', grant.terms)
  end
  call('EXPIRE', KEYS[i], KEEP_SECONDS)
end
for i, grant in ipairs(input.keys) do
  local name = KEYS[#input.accounts + i]
  if grant.version >= (cmsgpack.unpack(call('GET', name) or '') or 0) then
    local packed = cmsgpack.pack(
      grant.version, now, grant.ends_at, grant.account_id, grant.key_id, grant.scopes)
    call('SET', name, packed, 'EX', KEEP_SECONDS)
  end
end
