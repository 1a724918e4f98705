-- For wrk: each request carries one of the first N keys, at random. Prints the result as JSON.
-- Arguments: N, and for a POST its JSON body.
local requests = {}

function init(args)
  for i = 1, tonumber(args[1]) do
    local headers = {["X-API-Key"] = string.format("kt_%032d", i - 1)}
    if args[2] then
      headers["Content-Type"] = "application/json"
    end
    requests[i] = wrk.format(args[2] and "POST" or "GET", nil, headers, args[2])
  end
  math.randomseed(os.time())
end

function request()
  return requests[math.random(#requests)]
end

function done(summary, latency)
  local e = summary.errors
  print(string.format(
    '{"calls": %d, "seconds": %f, "p50": %d, "p99": %d, "errors": %d}',
    summary.requests, summary.duration / 1e6, latency:percentile(50), latency:percentile(99),
    e.connect + e.read + e.write + e.status + e.timeout))
end
