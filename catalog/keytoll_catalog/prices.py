"""A plan's prices, and comparing those that are for different lengths of time."""

from decimal import Decimal
from typing import NamedTuple

from keytoll_contracts.subscription import Interval

_PER_YEAR: dict[Interval, int] = {"day": 365, "week": 52, "month": 12, "year": 1}


class Price(NamedTuple):
    amount: Decimal
    interval: Interval


def monthly_price(micros: int | None, interval: Interval, interval_count: int) -> Decimal:
    yearly = Decimal(micros or 0).scaleb(-6) * _PER_YEAR[interval] / interval_count
    return round(yearly / 12, 2)
