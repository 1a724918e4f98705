-- Bring accounts up to date, and give all that Redis has of each: for a report, or for a reader.
local accounts = {}
for at = 2, #KEYS, 2 do
  local account = {}
  if open_account(at) then
    flush()
    if now >= counters.due_at or counters.balance < 0 then
      catch_up(read_plan(call('HGET', details, 'limits')))
    end
    account = {save_counters(), call('HGETALL', details), describe_credits()}
  end
  accounts[at / 2] = account
end
return {now, accounts}
