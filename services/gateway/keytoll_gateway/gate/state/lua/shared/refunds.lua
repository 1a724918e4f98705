-- Undo a call of fixed cost, as if it had never been made. The rate limit keeps its token.

-- Returns up to `wanted` units from one of the tallies of the call's day, and says how many.
local function return_units(day, kind, price, wanted)
  if wanted <= 0 then
    return 0
  end
  local name = tally_name(day, kind, price)
  local counted, returned = unpack(call('HMGET', details, 'counted:' .. name, 'returned:' .. name))
  local units = min(wanted, (counted or 0) - (returned or 0))
  add_to_tally('returned', day, kind, price, units)
  if day == counters.day then
    counters.day_units = counters.day_units - units
  end
  if day >= counters.month then
    counters.month_units = counters.month_units - units
    if kind == 'quota' then
      counters.quota_used = counters.quota_used - units
    elseif kind == 'credits' then
      counters.credit_units = counters.credit_units - units
    elseif kind == 'overage' then
      add_overage(-units, price)
    end
  end
  if kind == 'credits' and units > 0 then
    return_credits(units)
    rebalance_credits()
  end
  return units
end

local function refund(plan, receipt)
  local left = receipt.cost
  local function take(kind, price, wanted)
    local units = return_units(receipt.day, kind, price, min(left, wanted))
    left = left - units
    return units
  end

  if receipt.quota + receipt.credits + receipt.overage == 0 then
    take('plain', 0, left)
  else
    -- An earlier refund may have moved this call's overage to credits, as below.
    local moved = receipt.overage - take('overage', receipt.overage_price, receipt.overage)
    local own_credits = receipt.credits + moved
    -- While this call held its place, later ones may have been pushed to credits or to overage.
    -- They move into its place, as far as there is room now. What was paid earlier stays.
    if plan.month and receipt.day >= counters.month then
      local function room()
        return quota_of(plan) - (counters.quota_used - left)
      end
      for _, price in ipairs({receipt.overage_price, plan.month.overage_micros}) do
        local later = counters.overage_units - receipt.earlier_overage
        take('overage', price, min(later, max(room(), receipt.credits)))
      end
      own_credits = max(own_credits, min(room(), counters.credit_units - receipt.earlier_credits))
    end
    take('credits', 0, own_credits)
    take('quota', 0, left)
  end

  local units = receipt.cost - left
  if units > 0 or receipt.cost == 0 then
    add_to_line(receipt.day, receipt.line, {units_returned = units, calls_returned = 1})
    change_key_budget(receipt.budget_id, -units, 0, receipt.day)
  end
end
