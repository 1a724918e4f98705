-- Decide on a batch of calls, and count those that pass. A refusal changes no counter.
local clock = call('TIME')
local redis_now = clock[1] * 1000 + math.floor(clock[2] / 1000)
-- A Redis that thaws must not count the calls that were answered 503 while it was frozen.
if redis_now > input.deadline then
  return {redis_now, {}}
end

local TOKEN = 60000  -- in these units a bucket refills by exactly `rpm` a millisecond
local stale_before = now - input.refresh
local known_terms, tally_names, changed = {}, {plain = {}, quota = {}}, {}

local function barred(terms, scopes, scope)
  if terms.status == 'suspended' then
    return 'suspended'
  elseif terms.status ~= 'active'
    and not (terms.status == 'past_due' and now < (terms.grace_until or 0)) then
    return 'subscription_inactive'
  elseif scope ~= '' and scopes ~= '["*"]' and not scopes:find('"' .. scope .. '"', 1, true) then
    return 'missing_scope'
  end
end

local function refill(c, terms)
  local drawn = min(c.drawn, terms.burst * TOKEN)
  c.drawn = max(0, drawn - max(0, now - c.drawn_at) * terms.rpm)
  c.drawn_at = max(now, c.drawn_at)
end

local function exhausted(c, terms, cost, over)
  if terms.rpm and c.drawn + TOKEN > terms.burst * TOKEN then
    return 'rate_limited'
  elseif terms.daily and cost > 0 and c.day_calls + cost > terms.daily then
    return 'tier_limit_exceeded'
  elseif over > 0 and not terms.price then
    return 'quota_exceeded'
  elseif over > 0 and terms.cap and c.spent + over * terms.price > terms.cap then
    return 'spend_cap_reached'
  end
end

local function count(account, c, terms, cost, over)
  c.day_calls, c.month_calls = c.day_calls + cost, c.month_calls + cost
  if terms.rpm then
    c.drawn = c.drawn + TOKEN
  end
  if terms.monthly then
    c.quota_calls = c.quota_calls + cost
  end
  if cost > over then
    local kind = terms.monthly and 'quota' or 'plain'
    local names = tally_names[kind]
    names[c.day] = names[c.day] or 'counted:' .. tally(c.day, kind, 0)
    call('HINCRBY', account, names[c.day], cost - over == 1 and '1' or cost - over)
  end
  if over > 0 then
    c.overage_calls, c.spent = c.overage_calls + over, c.spent + over * terms.price
    call('HINCRBY', account, 'counted:' .. tally(c.day, 'overage', terms.price), over)
  end
end

-- The fields of Verdict, in verdicts.py. One string costs Redis far less than a list does.
local VERDICT = '<i8i8i8i8i8i8i8i8i8sssssc0'

local function uncounted(outcome, stale, account_id)
  return struct.pack(
    VERDICT, stale or 0, 0, now, 0, 0, 0, 0, 0, 0, outcome, account_id or '', '', '', '', '')
end

local function decide(key, grant, purpose, cost, scope)
  if not grant or grant == '' then
    return uncounted(grant and 'unknown' or 'missing')
  end
  local version, read_at, ends_at, account_id, key_id, scopes = cmsgpack.unpack(grant)
  local stale = 0
  if read_at < stale_before then
    stale = 1  -- for this batch alone, so that one worker reads it again
    call('SET', key, cmsgpack.pack(version, now, ends_at, account_id, key_id, scopes), 'KEEPTTL')
  end
  if ends_at > 0 and ends_at <= now then
    return uncounted('dead', stale, account_id)
  elseif purpose == 'identify' then
    return uncounted('uncounted', stale, account_id)
  end

  local account = ACCOUNT .. account_id
  local life, text, counters = unpack(call('HMGET', account, 'life', 'terms', 'counters'))
  if not life then
    return uncounted('missing')
  end
  local terms = known_terms[text] or cjson.decode(text)
  known_terms[text] = terms
  local c, over = rolled_over(unpacked(counters)), 0

  local refusal = barred(terms, scopes, scope)
  if purpose == 'profile' then
    if refusal or not terms.daily then
      return uncounted('uncounted', stale, account_id)
    end
    terms = {daily = terms.daily}
  end
  if not refusal then
    if terms.rpm then
      refill(c, terms)
    end
    if terms.monthly then
      over = min(cost, max(0, c.quota_calls + cost - terms.monthly))
    end
    refusal = exhausted(c, terms, cost, over)
  end
  if not refusal then
    count(account, c, terms, cost, over)
    call('HSET', account, 'counters', packed(c), 'used:' .. key_id, ARGV[1])
    changed[#changed + 1] = account_id
  end
  return struct.pack(
    VERDICT, stale, ends_at, now, c.day, c.day_calls, c.quota_calls, c.spent, c.drawn, over,
    refusal or 'admitted', account_id, key_id, scopes, life, text)
end

local keys, verdicts = {}, {}
for i, asked in ipairs(input.calls) do
  keys[i] = KEY .. asked[1]
end
for i, grant in ipairs(call('MGET', unpack(keys))) do
  verdicts[i] = decide(keys[i], grant, unpack(input.calls[i], 2))
end
mark_unreported(changed)
return {redis_now, verdicts}
