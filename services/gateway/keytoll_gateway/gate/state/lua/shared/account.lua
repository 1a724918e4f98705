-- The account in hand. keyspace.py describes its two keys, and KEYS[1] lists unreported accounts.
local counters, counters_key, details = new_counters(), nil, nil
local REPORT_EVERY_MS = 900

-- Takes the account whose keys begin at KEYS[at]. False if Redis has no counters for it.
local function open_account(at)
  counters_key, details = KEYS[at], KEYS[at + 1]
  local packed = call('GET', counters_key)
  if packed then
    unpack_counters(packed, counters)
  end
  return packed ~= false
end

local function mark_unreported()
  if counters.changes == 0 then
    call('ZADD', KEYS[1], 'NX', now - REPORT_EVERY_MS, counters_key:match(':counters:(.*)'))
  end
  counters.changes = counters.changes + 1
end

local function save_counters()
  local packed = pack_counters(counters)
  call('SET', counters_key, packed, 'EX', KEEP_SECONDS)
  return packed
end

-- A plan as cached_plan.py writes it for the scripts, with each allowance also under its window.
local plans = {}
local function read_plan(text)
  text = text or '{"allowances":[]}'
  local plan = plans[text]
  if not plan then
    plan = cjson.decode(text)
    for _, allowance in ipairs(plan.allowances) do
      plan[allowance.window] = allowance
    end
    plans[text] = plan
  end
  return plan
end

local function tally_name(day, kind, subject)
  return format('%d:%s:%s', day, kind, subject or 0)
end

-- `total` is 'counted' or 'returned'. The subject is a price or a budget's id.
local function add_to_tally(total, day, kind, subject, units)
  if units > 0 then
    -- Lua would write a large number with an exponent.
    call('HINCRBY', details, total .. ':' .. tally_name(day, kind, subject), format('%d', units))
  end
end

local function add_to_line(day, name, gains, called_at)
  local field = format('line:%d:%s', day, name)
  local packed = call('HGET', details, field)
  local line = packed and unpack_line(packed) or new_line()
  for total, gain in pairs(gains) do
    line[total] = line[total] + gain
  end
  line.called_at, line.changed_at = called_at or line.called_at, now
  call('HSET', details, field, pack_line(line))
end

local function flush_line()
  if counters.line ~= '' then
    local gains = {units = counters.line_units, calls = counters.line_calls}
    add_to_line(counters.day, counters.line, gains, counters.called_at)
    counters.line, counters.line_units, counters.line_calls = '', 0, 0
  end
end
