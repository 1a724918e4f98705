-- Put before every other script: the names in Redis, and an account's counters.
--
-- gate:key:DIGEST   MessagePack: version, read_at, ends_at, account, key_id, scopes.
--                   Empty for a key that accounts does not know.
-- gate:account:ID   version, terms, life, counters, counted:TALLY, returned:TALLY, used:KEY_ID
--
-- A key is a string, so that one command reads a whole batch of them.
-- An account is one hash, so that Redis can lose its counters and tallies only together.
-- Times are in milliseconds. A day is counted from 1970, and a month is its first day.
local KEY, ACCOUNT = 'gate:key:', 'gate:account:'
local UNREPORTED, REPORTING, SWEEP = 'gate:unreported', 'gate:reporting', 'gate:sweep'
local KEEP_SECONDS = 45 * 86400
local now, today, this_month = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local input = cjson.decode(ARGV[4])
local call, min, max = redis.call, math.min, math.max

local function unpacked(packed)
  local day, month, day_calls, month_calls, quota_calls, overage_calls, spent, drawn, drawn_at =
    cmsgpack.unpack(packed)
  return {
    day = day, month = month, day_calls = day_calls, month_calls = month_calls,
    quota_calls = quota_calls, overage_calls = overage_calls, spent = spent,
    drawn = drawn, drawn_at = drawn_at,
  }
end

local function packed(c)
  return cmsgpack.pack(
    c.day, c.month, c.day_calls, c.month_calls, c.quota_calls, c.overage_calls, c.spent,
    c.drawn, c.drawn_at)
end

-- Only forwards, so that a gateway whose clock is behind cannot reopen a period.
local function rolled_over(c)
  if today > c.day then
    c.day, c.day_calls = today, 0
  end
  if this_month > c.month then
    c.month, c.month_calls, c.quota_calls, c.overage_calls, c.spent = this_month, 0, 0, 0, 0
  end
  return c
end

local function tally(day, kind, price)
  return string.format('%d:%s:%d', day, kind, price)
end

local function mark_unreported(accounts)
  if #accounts > 0 then
    call('SADD', UNREPORTED, unpack(accounts))
    call('EXPIRE', UNREPORTED, KEEP_SECONDS)
  end
end
