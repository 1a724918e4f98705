-- The broker has these accounts' old tallies. One that has counted a call since stays listed.
for i, account in ipairs(cjson.decode(ARGV[2])) do
  if redis.sha1hex(call('HGET', KEYS[2 + i], 'counters') or '') == account.sha1 then
    call('SREM', KEYS[1], account.id)
    call('SREM', KEYS[2], account.id)
  end
end
