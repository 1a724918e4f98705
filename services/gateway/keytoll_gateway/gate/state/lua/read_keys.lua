-- What a worker keeps of each key. Each has three keys here: its account's two, and its grant.
local found = {}
for at = 1, #KEYS, 3 do
  local packed, grant = unpack(call('MGET', KEYS[at], KEYS[at + 2]))
  local life, plan, written_at = unpack(call('HMGET', KEYS[at + 1], 'life', 'plan', 'written_at'))
  local key = {}
  if packed and grant and plan then
    local generation = unpack_counters(packed).generation
    local account = {generation = generation, plan_age = now - written_at, life = life, plan = plan}
    key = {pack_account_state(account), grant}
  end
  found[#found + 1] = key
end
return found
