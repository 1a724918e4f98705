"""Packs of prepaid credits."""

from datetime import datetime, timedelta
from decimal import Decimal

from pydantic import Field

from keytoll_catalog.allowances import allowance_of
from keytoll_catalog.fields import ConfigSection, Count
from keytoll_catalog.money import to_micros
from keytoll_contracts.access import Limits


class Pack(ConfigSection):
    title: str | None = Field(None, max_length=80)
    price: Decimal = Field(gt=0, lt=1_000_000, decimal_places=2)
    units: Count
    expires_days: float | None = Field(None, gt=0, le=36_500)

    @property
    def price_micros(self) -> int:
        return to_micros(self.price)

    def expires_at(self, paid_at: datetime) -> datetime | None:
        return paid_at + timedelta(days=self.expires_days) if self.expires_days else None


def can_use_credits(limits: Limits) -> bool:
    """Credits pay for what is past a monthly quota, so without one they are never drawn on."""
    return allowance_of(limits, "month") is not None
