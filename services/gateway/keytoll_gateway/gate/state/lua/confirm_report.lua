-- The broker has these accounts' totals. In a later sweep they stand for newer calls, and stay.
if call('GET', SWEEP) == input.sweep then
  call('SREM', REPORTING, unpack(input.accounts))
end

-- Old fields go, unless they have changed since they were read.
for _, old in ipairs(input.old) do
  local account, names, values = ACCOUNT .. old[1], old[2], old[3]
  local unchanged = true
  for i, value in ipairs(call('HMGET', account, unpack(names))) do
    unchanged = unchanged and tonumber(value or 0) == values[i]
  end
  if unchanged then
    call('HDEL', account, unpack(names))
  end
end
