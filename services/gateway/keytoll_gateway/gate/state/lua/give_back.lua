-- Return calls that ended in 5xx to their quotas. The rate limit keeps its token.
local changed = {}

local function give_back(receipt)
  local account = ACCOUNT .. receipt.account_id
  local life, text, counters = unpack(call('HMGET', account, 'life', 'terms', 'counters'))
  if life ~= receipt.life then
    return  -- Redis has lost the counters that this call was in
  end
  local terms, c, left = cjson.decode(text), unpacked(counters), receipt.cost

  local function take(kind, price, wanted)
    local name = tally(receipt.day, kind, price)
    local counted, returned = unpack(
      call('HMGET', account, 'counted:' .. name, 'returned:' .. name))
    local calls = min(left, wanted, (counted or 0) - (returned or 0))
    if calls <= 0 then
      return
    end
    call('HINCRBY', account, 'returned:' .. name, calls)
    left = left - calls
    if receipt.day == c.day then
      c.day_calls = c.day_calls - calls
    end
    if receipt.day >= c.month then
      c.month_calls = c.month_calls - calls
      if kind ~= 'plain' then
        c.quota_calls = c.quota_calls - calls
      end
      if kind == 'overage' then
        c.overage_calls, c.spent = c.overage_calls - calls, c.spent - calls * price
      end
    end
  end

  if receipt.under_quota then
    take('overage', receipt.price, receipt.over)
    -- While this call held a place in the quota, later ones may have been pushed past it.
    -- They move into its place, as far as the quota now has room. Earlier overage stays.
    if terms.monthly and receipt.day >= c.month then
      for _, price in ipairs({receipt.price, terms.price}) do
        local room = quota_of(terms, c) - (quota_used(c) - left)
        take('overage', price, min(room, c.overage_calls - receipt.earlier_overage))
      end
    end
    take('quota', 0, left)
  else
    take('plain', 0, left)
  end
  call('HSET', account, 'counters', packed(c))
  changed[#changed + 1] = receipt.account_id
end

for _, receipt in ipairs(input) do
  give_back(receipt)
end
mark_unreported(changed)
