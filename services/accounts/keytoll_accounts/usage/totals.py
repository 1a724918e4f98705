"""Reading an account's usage, of today or day by day."""

from collections import Counter
from datetime import timedelta

from keytoll_accounts.app import App
from keytoll_accounts.usage.records import month_id
from keytoll_accounts.usage.rules import net_calls, usage_on
from keytoll_chassis import clock
from keytoll_contracts.access import Usage
from keytoll_contracts.accounts import DayUsage, UsageHistory


async def today(app: App, account_ids: list[str]) -> list[Usage]:
    day = clock.now().date()
    months = await app.usage.by_ids({month_id(account_id, day) for account_id in account_ids})
    return [usage_on(day, one, months.get(month_id(one, day))) for one in account_ids]


async def history(app: App, account_id: str, length: int) -> UsageHistory:
    days = [clock.now().date() - timedelta(days=back) for back in reversed(range(length))]
    calls: Counter[tuple[str, int]] = Counter()
    overage: Counter[tuple[str, int]] = Counter()
    for month in (await app.usage.by_ids({month_id(account_id, day) for day in days})).values():
        for day_of_month, kind, _, number in net_calls(month):
            calls[month.id, day_of_month] += number
            if kind == "overage":
                overage[month.id, day_of_month] += number
    usage = []
    for day in days:
        key = (month_id(account_id, day), day.day)
        usage.append(DayUsage(day=day, calls=calls[key], overage_calls=overage[key]))
    return UsageHistory(account_id=account_id, days=usage)
