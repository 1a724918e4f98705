-- Gives each key's time of reading, or 0 to the one worker that should now read it from accounts.
local stale_before, read_at = now - ARGV[2], {}
for i, packed in ipairs(call('MGET', unpack(KEYS))) do
  local grant = packed and unpack_stored_key(packed)
  read_at[i] = 0
  if grant and grant.read_at >= stale_before then
    read_at[i] = grant.read_at
  elseif grant then
    grant.read_at = now
    call('SET', KEYS[i], pack_stored_key(grant), 'KEEPTTL')
  end
end
return read_at
