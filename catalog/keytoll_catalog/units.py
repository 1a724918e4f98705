"""The one unit that everything is counted in, and how its quantities read."""

from decimal import Decimal
from typing import Annotated

from pydantic import Field

from keytoll_catalog.fields import ConfigSection
from keytoll_catalog.money import show_money, with_currency

Word = Annotated[str, Field(max_length=40, pattern=r"^\S([^\x00-\x1f\x7f]*\S)?$")]


class UsageUnit(ConfigSection):
    unit: Word = "call"
    units: Word | None = None
    unit_value: Decimal | None = Field(None, gt=0, le=1000, decimal_places=12)

    @property
    def plural(self) -> str:
        return self.units or f"{self.unit}s"

    def count(self, quantity: int) -> str:
        """As in "1 call" and "2,500 credits"."""
        return f"{quantity:,} {self.unit if abs(quantity) == 1 else self.plural}"

    def show(self, quantity: int, currency: str) -> str:
        """Its worth, as in "$4.97", if the unit has a value. Otherwise its count."""
        if self.unit_value is None:
            return self.count(quantity)
        micros = abs(quantity) * int(self.unit_value.scaleb(12)) // 10**6
        if micros >= 1_000_000:  # from there on, fractions of a cent are noise
            micros -= micros % 10_000
        return ("-" if quantity < 0 else "") + show_money(micros, currency)

    def show_exactly(self, quantity: Decimal, currency: str) -> str:
        """As `show`, for a price: it may be a fraction of a unit, and nothing is rounded."""
        if self.unit_value is None:
            return f"{quantity.normalize():,f} {self.unit if quantity == 1 else self.plural}"
        whole, _, fraction = f"{(quantity * self.unit_value).normalize():,f}".partition(".")
        return with_currency(f"{whole}.{fraction:0<2}", currency)

    @property
    def each(self) -> str:
        """As in "$0.04 a call"."""
        return "a call" if self.unit == "call" else f"per {self.unit}"
