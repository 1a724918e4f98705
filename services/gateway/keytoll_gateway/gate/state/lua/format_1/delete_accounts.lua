-- Delete the old hashes of accounts that have nothing to report. Returns how many stay.
local kept = 0
for i, account_id in ipairs(cjson.decode(ARGV[2])) do
  if call('SISMEMBER', KEYS[1], account_id) + call('SISMEMBER', KEYS[2], account_id) == 0 then
    call('DEL', KEYS[2 + i])
  else
    kept = kept + 1
  end
end
return kept
