-- Make the two formats agree on some accounts. It runs before and after a script, in one
-- transaction, so gateways of both releases share every limit and see each other's revocations.
-- Each account has three keys: its two, and its hash in format 1. Each API key has two more.
local input = cjson.decode(ARGV[2])

local function read_old(packed)
  local day, month, day_units, month_units, quota_units, overage_units, overage_micros, bucket_used,
    bucket_at = cmsgpack.unpack(packed)
  local old = {day = day, bucket_used = bucket_used, bucket_at = bucket_at, totals = {}}
  if day == counters.day then
    old.totals.day_units = day_units
  end
  if month == counters.month then
    old.totals.month_units, old.totals.quota_used = month_units, quota_units - overage_units
    old.totals.overage_units, old.totals.overage_micros = overage_units, overage_micros
  end
  return old
end

-- `shared` is the old counters as the last exchange left them. Each format keeps the tallies of
-- its own calls, under its own life, so nothing is reported twice.
local function take_old_counts(packed, shared)
  local old, before = read_old(packed), shared and read_old(shared)
  flush(function()
    for name, total in pairs(old.totals) do
      if before then
        counters[name] = counters[name] + total - (before.totals[name] or 0)
      else
        counters[name] = max(counters[name], total)  -- both began from the durable totals
      end
    end
    counters.bucket_used, counters.bucket_at = old.bucket_used, min(now, old.bucket_at)
  end)
end

local function share_counts(old_account)
  local terms, packed, shared = unpack(call('HMGET', old_account, 'terms', 'counters', 'shared'))
  if not terms then
    return
  end
  if now >= counters.due_at then
    flush(pass_time)
  end
  if packed and packed ~= shared then
    if read_old(packed).day > counters.day then
      return  -- that gateway's midnight came first
    end
    take_old_counts(packed, shared)
  end
  local ours = cmsgpack.pack(
    counters.day, counters.month, counters.day_units, counters.month_units,
    counters.quota_used + counters.overage_units, counters.overage_units, counters.overage_micros,
    counters.bucket_used, counters.bucket_at)
  if ours ~= packed or ours ~= shared then
    call('HSETNX', old_account, 'life', input.life)
    call('HSET', old_account, 'counters', ours, 'shared', ours)
  end
end

local at = 2
for _, key_count in ipairs(input.key_counts) do
  if open_account(at) then
    local old_account = KEYS[at + 2]
    share_counts(old_account)
    -- A grant that is newer in format 1 is dropped here, so that accounts is asked for it.
    local dropped = 0
    local old_version = tonumber(call('HGET', old_account, 'version') or 0)
    if old_version > tonumber(call('HGET', details, 'version') or 0) then
      dropped = call('HDEL', details, 'plan')
    end
    for key = at + 3, at + 2 + 2 * key_count, 2 do
      local ours, old = unpack(call('MGET', KEYS[key], KEYS[key + 1]))
      if ours and (cmsgpack.unpack(old or '') or 0) > unpack_stored_key(ours).version then
        dropped = dropped + call('DEL', KEYS[key])
      end
    end
    if dropped > 0 then
      counters.generation = input.generation
    end
    save_counters()
  end
  at = at + 3 + 2 * key_count
end
