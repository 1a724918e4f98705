-- A batch of calls to admit or to end. One command reads their counters, and one writes them.
-- ARGV: the time, the deadline, a hold's length, the requests, and each plan's number and text.
-- A reply is the account's Counters. A Decision comes before them, unless the call was admitted
-- at a fixed cost that needed no credits and no overage.

-- A Redis that thaws must not count the calls that were answered 503 while it was frozen.
if real_now > tonumber(ARGV[2]) then
  return {real_now}
end
local hold_until, requests, numbered_plans = now + ARGV[3], ARGV[4], {}
for i = 5, #ARGV, 2 do
  numbered_plans[tonumber(ARGV[i])] = read_plan(ARGV[i + 1])
end

local latest = {}  -- the packed counters of the accounts that this batch has changed, by key
local writes, written = {}, 0

local function store()
  local packed = pack_counters(counters)
  if not latest[counters_key] then
    written = written + 2
    writes[written - 1] = counters_key
  end
  latest[counters_key] = packed
  return packed
end

local function reply(outcome, packed, budget, credits, overage, key_budget_used)
  local decision = {
    outcome = outcome, budget = budget or 0, credits = credits or 0, overage = overage or 0,
    key_budget_used = key_budget_used or 0,
  }
  return {pack_decision(decision), packed}
end

local function refilled_bucket(minute)
  local used, size = counters.bucket_used, minute.at_once * TOKEN
  if used > size then
    used = size
  end
  if now > counters.bucket_at then
    used = used - (now - counters.bucket_at) * minute.size
  end
  return used > 0 and used or 0
end

-- Returns a refusal, or nothing and what the call may cost.
--
-- A call that is let in on less than its max_cost still holds all of that, so no other is let in
-- on the same limit until it has settled. That is why a limit is passed by one call at most.
local function judge(plan, request, bucket_used, key_budget)
  local cost, allowances = request.cost, plan.allowances
  local wanted = request.max_cost > cost and request.max_cost or cost
  local budget, wait = wanted, nil
  for i = 1, key_budget and #allowances + 1 or #allowances do
    local allowance, left, held = allowances[i], nil, counters.held
    if not allowance then
      left, held = request.budget - key_budget.used, key_budget.held
    elseif allowance.window == 'minute' then
      if bucket_used + TOKEN > allowance.at_once * TOKEN then
        return allowance.refusal
      end
    elseif allowance.window == 'day' then
      left = allowance.size - counters.day_units
    elseif allowance.window == 'month' then
      left = quota_of(plan) - counters.quota_used
      if left - held < wanted then
        left = max(0, left) + counters.balance + overage_left(plan)
      end
    elseif counters.under_way >= allowance.size then
      wait = allowance.refusal
    end

    if left and wanted > 0 and left - held < wanted then
      if left < cost then
        return allowance and allowance.refusal or KEY_BUDGET_SPENT
      elseif held > 0 then
        wait = HELD_BY_OTHER_CALLS
      elseif left < budget then
        budget = left
      end
    end
  end
  return wait, budget
end

local function admit(request)
  if counters.generation ~= request.generation then
    return reply(CHANGED)
  elseif now >= request.valid_until then
    counters.called_at = now
    return reply(BARRED, pack_counters(counters))
  end
  local plan = numbered_plans[request.plan]
  if (now >= counters.due_at or counters.balance < 0) and catch_up(plan) then
    mark_unreported()
    store()
  end
  local bucket_used = plan.minute and refilled_bucket(plan.minute)
  local key_budget = request.budget_id ~= '' and read_key_budget(request.budget_id)
  local refusal, budget = judge(plan, request, bucket_used, key_budget)
  if refusal then
    if plan.month and refusal == plan.month.refusal then
      call('HSET', details, 'refused_at', now)  -- for automatic top-ups
      mark_unreported()
      store()
    end
    -- Only for the headers: a refusal uses up nothing.
    counters.called_at, counters.bucket_used = now, bucket_used or 0
    return reply(refusal, pack_counters(counters), 0, 0, 0, key_budget and key_budget.used)
  end

  if request.line ~= counters.line then
    flush_line()
    counters.line = request.line
  end
  counters.called_at = now
  if bucket_used then
    counters.bucket_used = bucket_used + TOKEN
    if now > counters.bucket_at then
      counters.bucket_at = now
    end
  end
  if request.hold ~= '' then
    local hold = {units = request.max_cost, budget_id = request.budget_id}
    take_hold('hold:' .. request.hold, hold, hold_until)
  end
  mark_unreported()
  if request.max_cost > 0 then
    return reply(ADMITTED, store(), budget)
  end

  local credits, overage = charge(plan, request.cost)
  counters.line_units = counters.line_units + request.cost
  counters.line_calls = counters.line_calls + 1
  if key_budget then
    change_key_budget(request.budget_id, request.cost, 0)
  end
  if credits + overage > 0 then
    return reply(ADMITTED, store(), budget, credits, overage)
  end
  return store()
end

local function end_call(request)
  local field = 'hold:' .. request.hold
  local limits, packed = unpack(call('HMGET', details, 'limits', field))
  if packed then
    free_hold(unpack_hold(packed))
    call('HDEL', details, field)
  end
  -- Without its hold, a first try follows a loss of data. A later one may follow a charge.
  if request.calls > 0 and (packed or request.earlier_tries == 0) then
    local plan = read_plan(limits)
    catch_up(plan)
    charge_afterwards(plan, request)
  end
  mark_unreported()
  packed = store()
  if now - counters.called_at < 1000 then
    return packed
  end
  counters.called_at = now  -- only for the headers, which count seconds from it
  return pack_counters(counters)
end

local function renew(request)
  local field = 'hold:' .. request.hold
  local packed = call('HGET', details, field)
  if packed then
    local hold = unpack_hold(packed)
    free_hold(hold)
    take_hold(field, hold, hold_until)
    mark_unreported()
  end
  return packed and store() or reply(DONE)
end

local function refund_call(request)
  local limits, life = unpack(call('HMGET', details, 'limits', 'life'))
  if life ~= request.life then
    return reply(DONE)  -- Redis has lost the counters that this call was in
  end
  local plan = read_plan(limits)
  catch_up(plan)
  flush(function() refund(plan, request) end)
  catch_up(plan)
  mark_unreported()
  return store()
end

local counters_keys = {}
for i = 1, (#KEYS - 1) / 2 do
  counters_keys[i] = KEYS[2 * i]
end
local replies, admission, at = call('MGET', unpack(counters_keys)), new_admit(), 1
for i = 1, #replies do
  local operation, request, handle = requests:byte(at), nil, nil
  if operation == ADMIT then
    handle, request, at = admit, unpack_admit(requests, admission, at)
  elseif operation == REFUND then
    handle, request, at = refund_call, unpack_refund(requests, nil, at)
  else
    handle, request, at = operation == RENEW and renew or end_call, unpack_end(requests, nil, at)
  end
  counters_key, details = KEYS[2 * i], KEYS[2 * i + 1]
  local packed = latest[counters_key] or replies[i]
  if packed then
    unpack_counters(packed, counters)
    replies[i] = handle(request)
  else
    replies[i] = reply(MISSING)
  end
end

-- This clears their expiry. Each is unreported, and its report sets that again.
if written > 0 then
  for i = 2, written, 2 do
    writes[i] = latest[writes[i - 1]]
  end
  call('MSET', unpack(writes))
end
return {real_now, replies}
