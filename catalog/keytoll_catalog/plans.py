"""The tiers that are sold, with their prices and limits."""

import re
from decimal import Decimal
from typing import Any, Self

from pydantic import Field, JsonValue, field_validator, model_validator

from keytoll_catalog.allowances import Allowance, allowances_of, missing_size
from keytoll_catalog.fields import MAX_UNITS, ConfigSection, Count, Name
from keytoll_catalog.key_styles import KeyStyle
from keytoll_catalog.limits import MAX_CONCURRENCY, OveragePrice, Rate
from keytoll_catalog.models import ModelName, ModelPrice
from keytoll_catalog.money import to_micros
from keytoll_catalog.packs import Pack
from keytoll_catalog.prices import Price
from keytoll_catalog.routes import RouteRule
from keytoll_catalog.units import UsageUnit
from keytoll_contracts.access import Limits

_DEFAULT_STYLE = KeyStyle(prefix="kt_")
_SYNONYMS = {"daily_units": "daily_calls", "monthly_units": "monthly_calls"}
_MEANINGS = {
    "overage_micros": "overage is the price of calls past",
    "burst": "burst is the size of a bucket that refills at",
}


class Tier(ConfigSection):
    title: str | None = Field(None, max_length=80)
    price: Decimal = Field(ge=0, lt=1_000_000, decimal_places=2)
    daily_calls: Count | None = None
    monthly_calls: int | None = Field(None, ge=0, le=MAX_UNITS)
    rpm: Rate | None = None
    burst: Rate | None = None
    concurrency: Count | None = Field(None, le=MAX_CONCURRENCY)
    overage: OveragePrice | None = None
    key_style: Name | None = None
    entitlements: dict[str, JsonValue] = {}
    self_serve: bool = True
    stripe_prices: list[str] = []

    @model_validator(mode="before")
    @classmethod
    def _synonyms(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        for synonym, field in _SYNONYMS.items():
            if synonym in table and field in table:
                raise ValueError(f"{synonym} and {field} mean the same: remove one")
        return {_SYNONYMS.get(name, name): value for name, value in table.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        missing = missing_size(self.limits, self.limits)
        if missing:
            detail, size = missing
            raise ValueError(f"{_MEANINGS[detail]} {size}: set that too")
        return self

    @property
    def prices(self) -> list[Price]:
        return [Price(self.price, "month")]

    @property
    def allowances(self) -> list[Allowance]:
        return allowances_of(self.limits)

    @property
    def limits(self) -> Limits:
        return Limits(
            daily_calls=self.daily_calls,
            monthly_calls=self.monthly_calls,
            rpm=self.rpm,
            burst=self.burst,
            concurrency=self.concurrency,
            overage_micros=to_micros(self.overage) if self.overage else None,
        )


def _title(name: str, sold: Tier | Pack | None) -> str:
    if sold and sold.title:
        return sold.title
    return re.sub("[_-]", " ", name).capitalize()


class Catalog(ConfigSection):
    """The parts of keytoll.toml that say what is sold."""

    usage: UsageUnit = UsageUnit()
    routes: list[RouteRule] = Field([], max_length=1000)
    models: dict[ModelName, ModelPrice] = Field({}, max_length=1000)
    key_styles: dict[Name, KeyStyle] = {}
    tiers: dict[Name, Tier] = Field(min_length=1, max_length=100)
    packs: dict[Name, Pack] = Field({}, max_length=50)

    @field_validator("tiers", "key_styles", "models", "packs", mode="before")
    @classmethod
    def _distinct(cls, tables: Any) -> Any:
        if isinstance(tables, dict) and len({name.lower() for name in tables}) < len(tables):
            raise ValueError("two names differ only in letter case: rename one")
        return tables

    @model_validator(mode="after")
    def _references(self) -> Self:
        prices: dict[str, str] = {}
        for name, tier in self.tiers.items():
            if tier.key_style and tier.key_style not in self.key_styles:
                raise ValueError(
                    f"tiers.{name}.key_style: add [key_styles.{tier.key_style}], or use one of: "
                    f"{', '.join(self.key_styles) or '(there are none)'}"
                )
            for price in tier.stripe_prices:
                if prices.setdefault(price, name) != name:
                    raise ValueError(
                        f"tiers.{name}.stripe_prices: {price} is in tiers.{prices[price]} too"
                    )
        return self

    @model_validator(mode="after")
    def _llm_routes_have_models(self) -> Self:
        if not self.models and any(rule.is_llm for rule in self.routes):
            raise ValueError("an LLM route needs prices: add [models.NAME] with input and output")
        return self

    def key_style(self, tier: str) -> KeyStyle:
        if tier in self.tiers:
            name = self.tiers[tier].key_style
            if name:
                return self.key_styles[name]
        return _DEFAULT_STYLE

    def title(self, tier: str) -> str:
        """A tier's name as customers read it."""
        return _title(tier, self.tiers.get(tier))

    def pack_title(self, pack: str) -> str:
        return _title(pack, self.packs.get(pack))

    @property
    def packs_by_price(self) -> dict[str, Pack]:
        return dict(sorted(self.packs.items(), key=lambda named: named[1].price))

    @property
    def self_serve_tiers(self) -> list[str]:
        return [name for name, tier in self.tiers.items() if tier.self_serve]

    @property
    def checkout_tiers(self) -> list[str]:
        return [name for name in self.self_serve_tiers if self.tiers[name].price]

    @property
    def free_tiers(self) -> list[str]:
        return [name for name, tier in self.tiers.items() if tier.price == 0]

    def why_not_offered(self, tier: str) -> str:
        if tier not in self.tiers:
            return "Unknown tier"
        if not self.tiers[tier].self_serve:
            return "This tier is not self-serve"
        return "This tier is free, and needs no checkout"

    def is_downgrade(self, old: str, new: str, old_price: Decimal = Decimal(0)) -> bool:
        """A move to a cheaper tier. `old_price`, a month, stands in if `old` has left the file."""
        if old in self.tiers:
            old_price = self.tiers[old].price
        return new in self.tiers and self.tiers[new].price < old_price
