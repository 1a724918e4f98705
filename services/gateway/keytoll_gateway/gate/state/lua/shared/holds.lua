-- Keys' budgets, and what calls under way hold of them and of the account's limits.
local LAPSE_CHECK_MS = 1000  -- the least time between two searches for lapsed holds

local function read_key_budget(id)
  local packed = call('HGET', details, 'budget:' .. id)
  local budget = packed and unpack_key_budget(packed) or new_key_budget()
  if budget.month < counters.month then
    budget.month, budget.used = counters.month, 0
  end
  return budget
end

-- `used` is below zero for a refund, which names the day of its call.
local function change_key_budget(id, used, held, day)
  if id == '' or (used == 0 and held == 0) then
    return
  end
  local budget = read_key_budget(id)
  day = day or counters.day
  if day >= counters.month then
    budget.used = budget.used + used
  end
  budget.held = budget.held + held
  call('HSET', details, 'budget:' .. id, pack_key_budget(budget))
  add_to_tally(used > 0 and 'counted' or 'returned', day, 'budget', id, math.abs(used))
end

local function take_hold(field, hold, lapses_at)
  hold.lapses_at, hold.lapsed_at = lapses_at, 0
  call('HSET', details, field, pack_hold(hold))
  counters.held, counters.under_way = counters.held + hold.units, counters.under_way + 1
  counters.due_at = min(counters.due_at, lapses_at)
  change_key_budget(hold.budget_id, 0, hold.units)
end

local function free_hold(hold)
  if hold.lapsed_at == 0 then
    counters.held, counters.under_way = counters.held - hold.units, counters.under_way - 1
    if counters.under_way == 0 then
      counters.held = 0  -- a sum of many very large holds is not exact
    end
    change_key_budget(hold.budget_id, 0, -hold.units)
  end
end

-- A lapsed hold's field stays a while, as proof that its call has not been charged.
-- Returns the time of the next lapse.
local function lapse_holds()
  local next_lapse = NEVER
  local fields = counters.under_way > 0 and call('HGETALL', details) or {}
  for i = 1, #fields, 2 do
    local hold = fields[i]:sub(1, 5) == 'hold:' and unpack_hold(fields[i + 1])
    if hold and hold.lapsed_at == 0 then
      if hold.lapses_at > now then
        next_lapse = min(next_lapse, max(hold.lapses_at, now + LAPSE_CHECK_MS))
      else
        free_hold(hold)
        hold.lapsed_at = now
        call('HSET', details, fields[i], pack_hold(hold))
      end
    end
  end
  return next_lapse
end
