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


def net_credits(month: MonthUsage | None) -> Iterator[tuple[int, str, int]]:
    """Each credit counter's day of the month, kind, and what it adds to that day's use."""
    for name, totals in (month.credit_tallies if month else {}).items():
        _, day, kind = name.split("|")
        units = totals.counted - totals.returned
        # What repaid a debt is among that day's calls, but was used earlier.
        yield int(day), kind, -units if kind == "repaid" else units


def usage_on(
    day: date, account_id: str, month: MonthUsage | None, budgets_used: dict[str, int] | None = None
) -> Usage:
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
    for day_of_month, kind, units in net_credits(month):
        if day_of_month == day.day:
            sums["day_calls"] += units
        sums["month_calls"] += units
        if kind == "credits":
            sums["credit_units"] += units
    return Usage(account_id=account_id, day=day, budgets_used=budgets_used or {}, **sums)
