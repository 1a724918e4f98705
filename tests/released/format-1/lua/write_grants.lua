-- Store grants, unless a newer version is there. The same version is written again, since a
-- changed keytoll.toml alters an account's terms and not its version.
-- Returns the accounts that still have no counters.
local without_counters = {}
for _, grant in ipairs(input.accounts) do
  local account = ACCOUNT .. grant.account_id
  if grant.version >= tonumber(call('HGET', account, 'version') or 0) then
    call('HSET', account, 'version', grant.version, 'terms', grant.terms)
  end
  local c = grant.counters
  if c and call('HSETNX', account, 'life', input.life) == 1 then
    c.drawn, c.drawn_at = 0, 0
    call('HSET', account, 'counters', packed(c))
  elseif call('HEXISTS', account, 'life') == 0 then
    without_counters[#without_counters + 1] = grant.account_id
  end
  call('EXPIRE', account, KEEP_SECONDS)
end

for _, grant in ipairs(input.keys) do
  local copy = cmsgpack.pack(
    grant.version, now, grant.ends_at, grant.account_id, grant.key_id, grant.scopes)
  for _, digest in ipairs(grant.digests) do
    local stored_version = cmsgpack.unpack(call('GET', KEY .. digest) or '')
    if grant.version >= (stored_version or 0) then
      call('SET', KEY .. digest, copy, 'EX', KEEP_SECONDS)
    end
  end
end
return without_counters
