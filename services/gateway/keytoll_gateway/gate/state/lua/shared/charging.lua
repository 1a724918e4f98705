-- Who pays for a unit: the month's quota, then credits, then overage, and failing those a debt.
--
-- A charge changes only the counters, which is what makes a call cheap. The field `flushed` has
-- the counters as they were when the tallies were last brought up to date, and `flush` turns the
-- difference into tallies. It runs before each report, and before the day or the plan changes.
local LARGEST_EXACT = 2 ^ 53

local function quota_of(plan)
  return plan.prorated_month == counters.month and plan.prorated_size or plan.month.size
end

local function overage_left(plan)
  local price = plan.month.overage_micros
  if not price then
    return 0
  elseif not plan.spend_cap_micros then
    return LARGEST_EXACT
  end
  return max(0, floor((plan.spend_cap_micros - counters.overage_micros) / price))
end

local function add_overage(units, price)
  counters.overage_units = counters.overage_units + units
  counters.overage_micros = min(LARGEST_EXACT, counters.overage_micros + units * (price or 0))
end

-- Returns the parts that the balance and overage paid.
local function charge(plan, units)
  counters.day_units = counters.day_units + units
  counters.month_units = counters.month_units + units
  if not plan.month then
    return 0, 0
  end
  local quota_left = quota_of(plan) - counters.quota_used
  if units <= quota_left then
    counters.quota_used = counters.quota_used + units
    return 0, 0
  elseif quota_left > 0 then
    counters.quota_used, units = counters.quota_used + quota_left, units - quota_left
  end
  local overage = min(max(0, units - max(0, counters.balance)), overage_left(plan))
  local credits = units - overage
  add_overage(overage, plan.month.overage_micros)
  counters.credit_units = counters.credit_units + credits
  counters.balance = counters.balance - credits
  return credits, overage
end

local function tally_payment(plan, quota, overage)
  add_to_tally('counted', counters.day, 'quota', 0, quota)
  if overage > 0 then
    add_to_tally('counted', counters.day, 'overage', plan.month.overage_micros, overage)
    -- Billing bounds the month by this, in case Redis loses the counters and lets more through.
    local cap = format('%d', plan.spend_cap_micros or NO_CAP)
    call('HSET', details, 'cap:' .. counters.month, cap, 'cap_at:' .. counters.month, now)
  end
end

-- `change`, if given, may then alter the counters freely: none of that becomes a tally.
local function flush(change)
  flush_line()
  local flushed = call('HGET', details, 'flushed')
  local before = flushed and unpack_counters(flushed) or counters
  local units = counters.month_units - before.month_units
  if units > 0 then
    local quota = counters.quota_used - before.quota_used
    local credit_units = counters.credit_units - before.credit_units
    local overage = counters.overage_units - before.overage_units
    add_to_tally('counted', counters.day, 'plain', 0, units - quota - credit_units - overage)
    tally_payment(overage > 0 and read_plan(call('HGET', details, 'limits')), quota, overage)
    if credit_units > 0 then
      add_to_tally('counted', counters.day, 'credits', 0, credit_units)
      local credits = stored_credits() or no_credits()
      spend_credits(credits, credit_units, credits.draws)
      save_credits(credits)
    end
  end
  if change then
    change()
  end
  if flushed and (change or units > 0) then
    call('HSET', details, 'flushed', pack_counters(counters))
  end
end

-- Only forwards, so that a primary whose clock is behind cannot reopen a period.
local function pass_time()
  local today = floor(now / DAY_MS)
  if today > counters.day then
    counters.day, counters.day_units = today, 0
  end
  if month_of(today) > counters.month then
    counters.month, counters.month_units, counters.quota_used = month_of(today), 0, 0
    counters.credit_units, counters.overage_units, counters.overage_micros = 0, 0, 0
  end
  counters.due_at = min((counters.day + 1) * DAY_MS, rebalance_credits(), lapse_holds())
end

local function repay_debt(plan)
  local quota = min(-counters.balance, max(0, quota_of(plan) - counters.quota_used))
  local overage = min(-counters.balance - quota, overage_left(plan))
  if quota + overage == 0 then
    return false
  end
  flush(function()
    counters.quota_used = counters.quota_used + quota
    add_overage(overage, plan.month.overage_micros)
    tally_payment(plan, quota, overage)
    add_to_tally('counted', counters.day, 'repaid', 0, quota + overage)
    local credits = stored_credits() or no_credits()
    local debt = credits.grants[#credits.grants]
    debt.returned = debt.returned + quota + overage
    counters.balance = counters.balance + quota + overage
    save_credits(credits)
  end)
  mark_unreported()
  return true
end

-- Does what has fallen due. An account that is not served has no quota to repay a debt from.
-- Returns whether the counters changed.
local function catch_up(plan)
  local due = now >= counters.due_at
  if due then
    flush(pass_time)
  end
  if counters.balance < 0 and plan.month and now < plan.served_until then
    return repay_debt(plan) or due
  end
  return due
end

-- For a cost that is known only once the work is done, and that no limit can refuse.
local function charge_afterwards(plan, usage)
  charge(plan, usage.cost)
  change_key_budget(usage.budget_id, usage.cost, 0)
  if usage.line == counters.line and usage.estimated_units == 0 then
    counters.line_units = counters.line_units + usage.cost
    counters.line_calls = counters.line_calls + usage.calls
  else
    local gains = {units = usage.cost, calls = usage.calls, estimated_units = usage.estimated_units}
    add_to_line(counters.day, usage.line, gains)
  end
end
