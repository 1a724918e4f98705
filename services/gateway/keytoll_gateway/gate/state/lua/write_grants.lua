-- Store grants, unless a newer version is there. The same version is written again, since a
-- changed keytoll.toml alters an account's plan and not its version.
-- Each account has its two keys, and then one for each of its API keys.
-- Returns the accounts that were given a plan and still have no counters.
local input, without_counters = cjson.decode(ARGV[2]), {}

-- Returns whether the plan changed.
local function write_plan(grant, has_counters)
  local version, plan = unpack(call('HMGET', details, 'version', 'plan'))
  call('HSET', details, 'written_at', now)
  if grant.version < tonumber(version or 0) then
    return false
  end
  if has_counters and plan ~= grant.plan then
    flush()  -- at the old price
  end
  call('HSET', details, 'version', grant.version, 'plan', grant.plan, 'limits', grant.limits)
  return plan ~= grant.plan
end

-- Returns whether the key changed.
local function write_key(name, grant)
  local packed = call('GET', name)
  local stored = packed and unpack_stored_key(packed)
  if stored and grant.version < stored.version then
    return false
  end
  grant.read_at = stored and stored.read_at or 0
  local changed = pack_stored_key(grant) ~= packed
  grant.read_at = now
  call('SET', name, pack_stored_key(grant), 'EX', KEEP_SECONDS)
  return changed
end

-- Every total only grows, so the larger of Redis's and the ledger's is the later.
local function with_totals(grant, stored, life)
  local own, counted, returned = {counted = 0, returned = 0}, 0, 0
  for each_life, totals in pairs(grant.spent) do
    if each_life == life then
      own = totals
    else
      counted, returned = counted + totals.counted, returned + totals.returned
    end
  end
  return {
    id = grant.id, units = grant.units, expires_at = grant.expires_at,
    counted = max(own.counted, stored.counted or 0),
    returned = max(own.returned, stored.returned or 0),
    earlier_counted = max(counted, stored.earlier_counted or 0),
    earlier_returned = max(returned, stored.earlier_returned or 0),
  }
end

-- Returns whether they are a newer version.
local function write_credits(given)
  local credits, by_id = stored_credits() or no_credits(), {}
  if given.version < credits.version then
    return false
  end
  for _, grant in ipairs(credits.grants) do
    by_id[grant.id] = grant
  end
  local life, is_newer = call('HGET', details, 'life'), given.version > credits.version
  credits.version, credits.grants = given.version, {}
  for i, grant in ipairs(given.grants) do
    credits.grants[i] = with_totals(grant, by_id[grant.id] or {}, life)
  end
  save_credits(credits)
  return is_newer
end

local function start_counters(totals)
  counters = new_counters()
  for name, value in pairs(totals.counters) do
    counters[name] = value
  end
  counters.generation = input.generation
  call('HSET', details, 'flushed', pack_counters(counters))
  for id, used in pairs(totals.budgets_used) do
    local budget = {month = counters.month, used = used, held = 0}
    call('HSET', details, 'budget:' .. id, pack_key_budget(budget))
  end
end

local at = 2
for _, account in ipairs(input.accounts) do
  local has_counters, changed, new_credits = open_account(at), false, false
  if has_counters ~= (call('HEXISTS', details, 'flushed') == 1) then
    call('DEL', counters_key, details)  -- an eviction took one half, so a new life begins
    has_counters = false
  end
  if account.grant or account.credits then
    call('HSETNX', details, 'life', input.life)
  end
  if account.grant then
    changed = write_plan(account.grant, has_counters)
  end
  for i, grant in ipairs(account.keys) do
    changed = write_key(KEYS[at + 1 + i], grant) or changed
  end
  if account.credits then
    if has_counters then
      flush()  -- from the grants as they were
    end
    new_credits, counters.due_at = write_credits(account.credits), 0
  end
  if account.totals and not has_counters then
    start_counters(account.totals)
    has_counters = true
  end

  if has_counters then
    if changed then
      counters.generation = input.generation
    end
    catch_up(read_plan(call('HGET', details, 'limits')))
    if new_credits then
      mark_unreported()
    end
    save_counters()
  elseif account.grant then
    without_counters[#without_counters + 1] = account.id
  end
  call('EXPIRE', details, KEEP_SECONDS)
  at = at + 2 + #account.keys
end
return without_counters
