-- Read some accounts of the sweep under way. They stay in it until confirm_report.lua, so a
-- worker that dies in between loses nothing.
if input.begin and call('EXISTS', REPORTING) == 0 and call('EXISTS', UNREPORTED) == 1 then
  call('RENAME', UNREPORTED, REPORTING)
  call('DEL', SWEEP)
end
call('SET', SWEEP, input.sweep, 'NX', 'EX', KEEP_SECONDS)
local sweep, accounts = call('GET', SWEEP), {}
if not input.begin and sweep ~= input.sweep then
  return {sweep, accounts}
end

for i, account_id in ipairs(call('SRANDMEMBER', REPORTING, input.size)) do
  local account = ACCOUNT .. account_id
  local counters = call('HGET', account, 'counters')
  accounts[i] = {account_id, {}, {}}
  if counters then
    local c = unpacked(counters)
    accounts[i] = {account_id, call('HGETALL', account), {c.day, c.day_calls, quota_used(c)}}
  end
end
return {sweep, accounts}
