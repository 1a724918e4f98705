-- The least that a gateway on nginx does for a paid call: one script in Redis finds the key and
-- counts the minute and the month, and the call goes on with its identity and its limits.
local redis = require "nginx.redis"

local PER_MINUTE, PER_MONTH = 1e8, 1e9
local ADMIT = [[
  local account, tier = unpack(redis.call("HMGET", KEYS[1], "account", "tier"))
  if not account then return {} end
  local this_minute = redis.call("INCR", "minute:" .. account .. ":" .. ARGV[1])
  return {account, tier, this_minute, redis.call("INCR", "month:" .. account)}
]]

local function byte_to_hex(byte)
  return string.format("%02x", string.byte(byte))
end

local function sha1(text)
  return (string.gsub(ngx.sha1_bin(text), ".", byte_to_hex))
end

local ADMIT_SHA = sha1(ADMIT)

return function(redis_port)
  local key = "key:" .. sha1(ngx.var.http_x_api_key or "")
  local minute = math.floor(ngx.time() / 60)
  local connection = redis:new()
  assert(connection:connect("127.0.0.1", redis_port))
  local reply = connection:evalsha(ADMIT_SHA, 1, key, minute)
    or assert(connection:eval(ADMIT, 1, key, minute))
  connection:set_keepalive(60000, 128)

  local account, tier, this_minute, this_month = reply[1], reply[2], reply[3], reply[4]
  if not account then
    return ngx.exit(401)
  end
  if this_minute > PER_MINUTE or this_month > PER_MONTH then
    return ngx.exit(429)
  end
  ngx.req.clear_header("X-API-Key")
  ngx.req.set_header("X-Account", account)
  ngx.req.set_header("X-Tier", tier)
  ngx.header["X-RateLimit-Limit"] = PER_MINUTE
  ngx.header["X-RateLimit-Remaining"] = PER_MINUTE - this_minute
  ngx.header["X-Request-Id"] = ngx.var.request_id
end
