-- The field `credits`: the account's grants in the order of spending, and last its debt, as a
-- grant of no units. `counted` and `returned` are this life's totals, and `earlier_…` the sums of
-- all other lives. `draws` are the latest spendings, which a refund undoes from the end.
local MAX_DRAWS = 20

local function no_credits()
  local debt = {
    id = '', units = 0, expires_at = NEVER,
    counted = 0, returned = 0, earlier_counted = 0, earlier_returned = 0,
  }
  return {version = 0, as_of = now, grants = {debt}, draws = {}}
end

local function stored_credits()
  local packed = call('HGET', details, 'credits')
  return packed and cmsgpack.unpack(packed)
end

local function save_credits(credits)
  call('HSET', details, 'credits', cmsgpack.pack(credits))
end

local function remaining(grant)
  local spent = (grant.counted - grant.returned) + (grant.earlier_counted - grant.earlier_returned)
  return grant.units - spent
end

local function note_draw(draws, grant, units)
  local last = draws[#draws]
  if last and last.id == grant.id then
    last.units = last.units + units
    return
  end
  draws[#draws + 1] = {id = grant.id, units = units}
  if #draws > MAX_DRAWS then
    table.remove(draws, 1)
  end
end

-- From the grants that were live at `as_of`. The debt takes what they lack.
local function spend_credits(credits, units, draws)
  for _, grant in ipairs(credits.grants) do
    local taken = grant.id == '' and units or min(units, remaining(grant))
    if taken > 0 and grant.expires_at > credits.as_of then
      grant.counted, units = grant.counted + taken, units - taken
      if draws then
        note_draw(draws, grant, taken)
      end
    end
  end
end

local function return_credits(units)
  local credits, by_id = stored_credits() or no_credits(), {}
  for _, grant in ipairs(credits.grants) do
    by_id[grant.id] = grant
  end
  while units > 0 do
    local draw = table.remove(credits.draws) or {id = '', units = units}
    local returned, grant = min(units, draw.units), by_id[draw.id]
    if grant then
      grant.returned = grant.returned + returned
    end
    units, draw.units = units - returned, draw.units - returned
    if draw.units > 0 then
      table.insert(credits.draws, draw)
    end
  end
  save_credits(credits)
end

local function live_credits(credits)
  local units = 0
  for _, grant in ipairs(credits.grants) do
    if grant.expires_at > now then
      units = units + max(0, remaining(grant))
    end
  end
  return units
end

-- Drops what has expired from the balance, and lets live grants pay for the debt and for any
-- grant that was cut below what it had spent. Returns the time of the next expiry.
local function rebalance_credits()
  local credits, next_expiry = stored_credits(), NEVER
  if not credits then
    return next_expiry
  end
  credits.as_of = now
  for _, grant in ipairs(credits.grants) do
    local owed = -remaining(grant)
    if grant.id == '' then
      owed = min(owed, live_credits(credits))
    end
    if owed > 0 then
      grant.returned = grant.returned + owed
      spend_credits(credits, owed)
      mark_unreported()
    end
    if grant.expires_at > now then
      next_expiry = min(next_expiry, grant.expires_at)
    end
  end
  counters.balance = live_credits(credits) + min(0, remaining(credits.grants[#credits.grants]))
  save_credits(credits)
  return next_expiry
end

-- For Python: the version and a CreditState for each grant, or nothing.
local function describe_credits()
  local credits = stored_credits()
  if not credits then
    return {}
  end
  local states = {credits.version}
  for i, grant in ipairs(credits.grants) do
    grant.remaining = remaining(grant)
    states[i + 1] = pack_credit_state(grant)
  end
  return states
end
