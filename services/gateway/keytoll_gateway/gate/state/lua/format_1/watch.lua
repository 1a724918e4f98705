-- Returns the milliseconds since the last sign of a gateway of the first release, or nothing if
-- format 1 is gone. Such a gateway writes `sweep` every second, while it reaches the broker.
local sweep, unreported, reporting, seen_at = unpack(KEYS)
local known = call('EXISTS', seen_at) == 1
local has_usage = call('EXISTS', unreported, reporting) > 0
if call('DEL', sweep) == 1 or (has_usage and not known) or (known and ARGV[2] == 'no broker') then
  call('SET', seen_at, real_now, 'EX', KEEP_SECONDS)
end
local last_seen = call('GET', seen_at)
return last_seen and real_now - last_seen
