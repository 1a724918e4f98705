-- Count usage that is reported after the work. Each has three keys: the third remembers its id.
local input, outcomes = cjson.decode(ARGV[2]), {}
for i, usage in ipairs(input.usage) do
  if not open_account(3 * i - 1) then
    outcomes[i] = 'unknown_account'
  elseif not call('SET', KEYS[3 * i + 1], 1, 'NX', 'EX', input.remember_seconds) then
    outcomes[i] = 'repeated'
  else
    local plan = read_plan(call('HGET', details, 'limits'))
    catch_up(plan)
    charge_afterwards(plan, usage)
    mark_unreported()
    save_counters()
    outcomes[i] = 'counted'
  end
end
return outcomes
