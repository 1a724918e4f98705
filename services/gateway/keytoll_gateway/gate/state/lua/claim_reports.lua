-- Pick the accounts that have waited longest for a report. They stay listed until
-- confirm_report.lua, so if this worker dies, another picks them a second later.
local began_at = tonumber(ARGV[2]) or now
local accounts = call('ZRANGEBYSCORE', KEYS[1], '-inf', began_at - REPORT_EVERY_MS, 'LIMIT', 0, ARGV[3])
local scored = {}
for i, account in ipairs(accounts) do
  scored[2 * i - 1], scored[2 * i] = now, account
end
if #accounts > 0 then
  call('ZADD', KEYS[1], unpack(scored))
  call('EXPIRE', KEYS[1], KEEP_SECONDS)
end
return {began_at, accounts}
