"""A month's quota as each tier's share of that month. Plain rules, with no I/O.

The periods are kept whether or not `billing.prorate_quota` is on, so that it can be turned on in
the middle of a month.
"""

import math
from collections.abc import Container
from datetime import UTC, datetime, timedelta
from fractions import Fraction

from keytoll_accounts.accounts.records import Account, QuotaPeriod
from keytoll_contracts.access import ProratedQuota

_MAX_PERIODS = 100  # in one month; the earliest then count nothing
_MICROSECOND = timedelta(microseconds=1)


def prorated_quota(
    account: Account, monthly_calls: int, now: datetime, free_tiers: Container[str]
) -> ProratedQuota | None:
    """None if the month has the whole of `monthly_calls`.

    The present tier counts to the month's end. A planned cancellation or downgrade can be taken
    back, so it changes nothing until it happens.
    """
    set_by_operator = account.assignment or account.own_limits.monthly_calls is not None
    if set_by_operator or _tier_in_force(account) is None:
        return None
    if _only_free_this_month(account, now, free_tiers):
        return None  # there is no fee to share
    start = _month_start(now)
    end = _month_start(start + timedelta(days=31))
    present = QuotaPeriod(monthly_calls=monthly_calls, start=_tier_since(account, now), end=end)
    shares = Fraction(0)
    for period in (*account.earlier_quotas, present):
        length = min(period.end, end) - max(period.start, start)
        if length > timedelta(0):
            share = Fraction(length // _MICROSECOND, (end - start) // _MICROSECOND)
            shares += period.monthly_calls * share
    calls = max(1, math.ceil(shares))
    if calls == monthly_calls:
        return None
    return ProratedQuota(month=start.date(), calls=calls)


def record_change(
    before: Account,
    after: Account,
    old_monthly_calls: int | None,
    now: datetime,
    free_tiers: Container[str],
) -> None:
    """Sets the `tier_since`, `earlier_quotas` and `paid_until` of an account that has changed."""
    since, periods = _tier_since(before, now), before.earlier_quotas
    old_tier = _tier_in_force(before)
    awaited_stripe = before.assignment is not None and before.assignment.since is None
    if awaited_stripe and after.assignment is None and after.subscription:
        # An import's tier only stood in until Stripe's was known, so it has no share.
        since, periods = min(after.subscription.started_at, now), []
    elif old_tier != _tier_in_force(after):
        if _only_free_this_month(before, now, free_tiers):
            # It had the whole quota. Counting from the 1st keeps an upgrade from lowering that.
            since, periods = _month_start(now), []
        if old_tier and old_monthly_calls:
            periods = [*periods, QuotaPeriod(monthly_calls=old_monthly_calls, start=since, end=now)]
        since = _changed_at(before, after, now)
        if old_tier and old_tier not in free_tiers:
            after.paid_until = since
    kept = []
    for period in periods:
        end = min(period.end, since)
        if end > max(period.start, _month_start(now)):
            kept.append(
                QuotaPeriod(monthly_calls=period.monthly_calls, start=period.start, end=end)
            )
    after.tier_since = since
    after.earlier_quotas = kept[-_MAX_PERIODS:]


def _only_free_this_month(account: Account, now: datetime, free_tiers: Container[str]) -> bool:
    tier = _tier_in_force(account)
    if tier is None or tier not in free_tiers:
        return False
    return account.paid_until is None or account.paid_until <= _month_start(now)


def _tier_in_force(account: Account) -> str | None:
    """An overdue or suspended account still owes its fee, so only a cancellation ends a tier."""
    if account.assignment:
        return account.assignment.tier
    if account.subscription and account.subscription.status != "cancelled":
        return account.subscription.tier
    return None


def _tier_since(account: Account, now: datetime) -> datetime:
    if account.tier_since:
        return account.tier_since
    if account.assignment or account.subscription is None:
        # An operator's account has the whole quota of its first month.
        return _month_start(account.created_at)
    # What an older account had before this subscription is not known, so none of it is lost.
    return min(account.subscription.started_at, account.created_at, now)


def _changed_at(before: Account, after: Account, now: datetime) -> datetime:
    """Stripe's own time where it is known, as the news can come late."""
    old, new = before.subscription, after.subscription
    if new is None or after.assignment:
        return now
    if old is None or old.status == "cancelled":
        if new.status == "cancelled":
            return now
        return min(new.started_at, now)
    if before.assignment:
        return now
    if new.status == "cancelled":
        return min(old.cancel_at or now, now)
    if new.tier == old.next_tier:
        return min(old.period_end or now, now)
    return now


def _month_start(moment: datetime) -> datetime:
    moment = moment.astimezone(UTC)
    return datetime(moment.year, moment.month, 1, tzinfo=UTC)
