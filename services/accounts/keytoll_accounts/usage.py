"""The durable totals of calls."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta

from pymongo import UpdateOne

from keytoll_accounts import callers, quota_mail
from keytoll_accounts.app import App
from keytoll_accounts.records import MonthUsage
from keytoll_chassis import clock
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.access import Usage
from keytoll_contracts.accounts import DayUsage, ReadUsageHistory, UsageHistory
from keytoll_contracts.gateway import AccountTallies, UsageCounted

KEPT_FOR = timedelta(days=2 * 366)


def month_id(account_id: str, day: date) -> str:
    return f"{account_id}|{day:%Y-%m}"


def net_calls(month: MonthUsage | None) -> Iterator[tuple[int, str, int, int]]:
    """Each tally's day of the month, kind, price and calls."""
    for name, totals in (month.tallies if month else {}).items():
        _, day, kind, price = name.split("|")
        yield int(day), kind, int(price), totals.counted - totals.returned


@handler
async def record_usage(app: App, event: UsageCounted) -> None:
    await app.usage.bulk([change for one in event.accounts for change in _raise_totals(one)])
    await app.keys.bulk(
        [
            UpdateOne({"_id": key_id}, {"$max": {"last_used_at": time}})
            for one in event.accounts
            for key_id, time in one.keys_used.items()
        ]
    )
    await quota_mail.warn_of_quotas(app, event)


def _raise_totals(report: AccountTallies) -> Iterator[UpdateOne]:
    months: dict[date, dict[str, int]] = {}
    for tally in report.tallies:
        name = f"tallies.{tally.life}|{tally.day.day}|{tally.kind}|{tally.price_micros}"
        totals = months.setdefault(tally.day.replace(day=1), {})
        totals[f"{name}.counted"], totals[f"{name}.returned"] = tally.counted, tally.returned
    for first, totals in months.items():
        expires_at = datetime(first.year, first.month, 1, tzinfo=UTC) + KEPT_FOR
        change = {"$max": totals, "$setOnInsert": {"expires_at": expires_at}}
        yield UpdateOne({"_id": month_id(report.account_id, first)}, change, upsert=True)


async def _months(app: App, ids: set[str]) -> dict[str, MonthUsage]:
    return {month.id: month for month in await app.usage.find({"_id": {"$in": list(ids)}})}


async def today(app: App, account_ids: list[str]) -> list[Usage]:
    day = clock.now().date()
    months = await _months(app, {month_id(account_id, day) for account_id in account_ids})
    return [usage_on(day, one, months.get(month_id(one, day))) for one in account_ids]


def usage_on(day: date, account_id: str, month: MonthUsage | None) -> Usage:
    sums: Counter[str] = Counter()
    for day_of_month, kind, price, calls in net_calls(month):
        sums["day_calls"] += calls * (day_of_month == day.day)
        sums["month_calls"] += calls
        sums["quota_calls"] += calls * (kind != "plain")
        sums["overage_calls"] += calls * (kind == "overage")
        sums["overage_micros"] += calls * price
    return Usage(account_id=account_id, day=day, **sums)


async def history(app: App, account_id: str, length: int) -> UsageHistory:
    days = [clock.now().date() - timedelta(days=back) for back in reversed(range(length))]
    calls: Counter[tuple[str, int]] = Counter()
    overage: Counter[tuple[str, int]] = Counter()
    for month in (await _months(app, {month_id(account_id, day) for day in days})).values():
        for day_of_month, kind, _, number in net_calls(month):
            calls[month.id, day_of_month] += number
            overage[month.id, day_of_month] += number * (kind == "overage")
    places = {day: (month_id(account_id, day), day.day) for day in days}
    return UsageHistory(
        account_id=account_id,
        days=[
            DayUsage(day=d, calls=calls[at], overage_calls=overage[at]) for d, at in places.items()
        ],
    )


@handler
async def read_usage_history(app: App, request: ReadUsageHistory) -> UsageHistory:
    caller = await callers.identify(app, request.credential)
    return await history(app, caller.account.id, request.days)
