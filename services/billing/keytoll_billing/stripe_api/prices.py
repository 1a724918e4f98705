"""Stripe's prices."""

from typing import cast

import stripe

from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.connection import Connection, Misconfigured
from keytoll_billing.stripe_api.models import Price
from keytoll_contracts.subscription import Interval


def price_of(price: stripe.Price) -> Price:
    tier, recurring = metadata.read(price, metadata.TIER), price.recurring
    if recurring is None:
        return Price(price.id, price.unit_amount, tier)
    interval = cast(Interval, recurring.interval)
    return Price(price.id, price.unit_amount, tier, interval, recurring.interval_count)


class Prices:
    def __init__(self, connection: Connection) -> None:
        self._stripe = connection
        self._prices = connection.v1.prices
        self._known: dict[str, Price] = {}

    async def get(self, price_id: str) -> Price:
        """A price's amount never changes, so each is read once."""
        if price_id not in self._known:
            price = await self._stripe.call(lambda: self._prices.retrieve_async(price_id))
            self._known[price_id] = price_of(price)
        return self._known[price_id]

    async def current(self, tier: str) -> Price:
        return await self._look_up(metadata.lookup_key(tier), tier)

    async def of_pack(self, pack: str) -> Price:
        return await self._look_up(metadata.pack_lookup_key(pack), f"the pack {pack}")

    async def _look_up(self, key: str, sold: str) -> Price:
        found = await self._stripe.call(
            lambda: self._prices.list_async({"lookup_keys": [key], "active": True})
        )
        if not found.data:
            raise Misconfigured(f"Stripe has no price for {sold}. Run `keytoll stripe sync`.")
        return price_of(found.data[0])
