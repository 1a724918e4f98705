"""Which limits are valid, whether keytoll.toml sets them on a tier or an operator on an account."""

from decimal import Decimal
from typing import Annotated

from pydantic import Field

from keytoll_catalog.allowances import missing_size
from keytoll_catalog.fields import MAX_UNITS
from keytoll_catalog.money import to_micros
from keytoll_contracts.access import Limits

MAX_RATE = 10**8
MAX_CONCURRENCY = 100_000
MAX_OVERAGE = 1000

Rate = Annotated[int, Field(ge=1, le=MAX_RATE)]
OveragePrice = Annotated[Decimal, Field(gt=0, le=MAX_OVERAGE, decimal_places=6)]


def why_invalid(given: Limits, in_force: Limits) -> str | None:
    """A sentence for the operator who set `given`, or None. `in_force` includes the tier's."""
    for name, value, minimum, maximum in (
        ("daily_calls", given.daily_calls, 1, MAX_UNITS),
        ("monthly_calls", given.monthly_calls, 0, MAX_UNITS),
        ("rpm", given.rpm, 1, MAX_RATE),
        ("burst", given.burst, 1, MAX_RATE),
        ("concurrency", given.concurrency, 1, MAX_CONCURRENCY),
        ("overage_micros", given.overage_micros, 1, to_micros(Decimal(MAX_OVERAGE))),
    ):
        if value is not None and not minimum <= value <= maximum:
            return f"{name} must be from {minimum} to {maximum}."
    missing = missing_size(given, in_force)
    if missing:
        detail, size = missing
        return f"{detail.removesuffix('_micros')} has no effect without {size}. Set that too."
    return None


def overridden(limits: Limits, own: Limits) -> Limits:
    """`limits`, with each one that `own` sets in its place."""
    return Limits.model_validate(limits.model_dump() | own.model_dump(exclude_none=True))
