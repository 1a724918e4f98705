-- An account's counters as of now, or nothing if Redis has none.
local counters = call('HGET', ACCOUNT .. input, 'counters')
if not counters then
  return {}
end
local c = rolled_over(unpacked(counters))
return {c.day, c.day_calls, c.month_calls, c.quota_calls, c.overage_calls, c.spent}
