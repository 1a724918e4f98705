"""Reading an account's usage, of today or day by day."""

from collections import Counter, defaultdict
from datetime import date, timedelta

from keytoll_accounts.app import App
from keytoll_accounts.breakdown.records import budget_usage_id
from keytoll_accounts.usage.records import month_id
from keytoll_accounts.usage.rules import net_calls, net_credits, usage_on
from keytoll_chassis import clock
from keytoll_contracts.access import Usage
from keytoll_contracts.accounts import DayUsage, UsageHistory


async def today(app: App, account_ids: list[str]) -> list[Usage]:
    day = clock.now().date()
    months = await app.usage.by_ids({month_id(account_id, day) for account_id in account_ids})
    budgets = await _budgets_used(app, account_ids, day)
    return [usage_on(day, one, months.get(month_id(one, day)), budgets[one]) for one in account_ids]


async def _budgets_used(
    app: App, account_ids: list[str], day: date
) -> defaultdict[str, dict[str, int]]:
    """By account and budget, in that day's month. Only a live key's budget still matters."""
    budgets = {
        budget_usage_id(key.account_id, day, key.budget_id): (key.account_id, key.budget_id)
        for key in await app.keys.live_with_budgets(account_ids, clock.now())
        if key.budget_id
    }
    used: defaultdict[str, dict[str, int]] = defaultdict(dict)
    for usage in await app.budget_usage.by_ids(list(budgets)):
        account_id, budget_id = budgets[usage.id]
        used[account_id][budget_id] = sum(t.counted - t.returned for t in usage.tallies.values())
    return used


async def history(app: App, account_id: str, length: int) -> UsageHistory:
    days = [clock.now().date() - timedelta(days=back) for back in reversed(range(length))]
    calls: Counter[tuple[str, int]] = Counter()
    overage: Counter[tuple[str, int]] = Counter()
    for month in (await app.usage.by_ids({month_id(account_id, day) for day in days})).values():
        for day_of_month, kind, _, number in net_calls(month):
            calls[month.id, day_of_month] += number
            if kind == "overage":
                overage[month.id, day_of_month] += number
        for day_of_month, _, units in net_credits(month):
            calls[month.id, day_of_month] += units
    usage = []
    for day in days:
        key = (month_id(account_id, day), day.day)
        usage.append(DayUsage(day=day, calls=calls[key], overage_calls=overage[key]))
    return UsageHistory(account_id=account_id, days=usage)
