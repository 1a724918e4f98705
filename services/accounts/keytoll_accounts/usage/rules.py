"""Sums of the stored counters. Plain rules, with no I/O."""

from collections import Counter
from collections.abc import Iterator
from datetime import date

from keytoll_accounts.usage.records import MonthUsage
from keytoll_contracts.access import Usage


def net_calls(month: MonthUsage | None) -> Iterator[tuple[int, str, int, int]]:
    """Each counter's day of the month, kind, price, and calls less those that were refunded."""
    for name, totals in (month.tallies if month else {}).items():
        _, day, kind, price = name.split("|")
        yield int(day), kind, int(price), totals.counted - totals.returned


def usage_on(day: date, account_id: str, month: MonthUsage | None) -> Usage:
    sums: Counter[str] = Counter()
    for day_of_month, kind, price, calls in net_calls(month):
        if day_of_month == day.day:
            sums["day_calls"] += calls
        sums["month_calls"] += calls
        if kind != "plain":
            sums["quota_calls"] += calls
        if kind == "overage":
            sums["overage_calls"] += calls
        sums["overage_micros"] += calls * price
    return Usage(account_id=account_id, day=day, **sums)
