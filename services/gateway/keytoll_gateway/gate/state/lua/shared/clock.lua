-- Begins every script. Redis's clock decides, so a gateway whose own is wrong changes nothing.
local call, min, max, floor, format = redis.call, math.min, math.max, math.floor, string.format
local clock = call('TIME')
local real_now = clock[1] * 1000 + floor(clock[2] / 1000)
local now = tonumber(ARGV[1]) or real_now  -- only tests send a time
local DAY_MS = 86400000

-- The first day of that day's month. Counted from March, a year ends with its leap day, and the
-- calendar repeats every 146097 days.
local function month_of(day)
  local of_cycle = (day + 719468) % 146097
  local leap_days = floor(of_cycle / 1460) - floor(of_cycle / 36524) + floor(of_cycle / 146096)
  local year = floor((of_cycle - leap_days) / 365)
  local of_year = of_cycle - (365 * year + floor(year / 4) - floor(year / 100))
  local month = floor((5 * of_year + 2) / 153)
  return day - (of_year - floor((153 * month + 2) / 5))
end
