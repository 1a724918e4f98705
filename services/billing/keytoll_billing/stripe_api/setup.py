"""Making a Stripe account match keytoll.toml. Each step reads first, so a rerun changes nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, cast

import stripe
from stripe.params import (
    PriceCreateParams,
    WebhookEndpointCreateParams,
    WebhookEndpointUpdateParams,
)
from stripe.params.billing_portal import ConfigurationCreateParams, ConfigurationUpdateParams

from keytoll_billing.packs.rules import pack_description
from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.checkouts import Checkouts
from keytoll_billing.stripe_api.connection import PAGE, Connection
from keytoll_billing.stripe_api.events import EVENTS
from keytoll_billing.stripe_api.packs import Packs
from keytoll_catalog import currencies
from keytoll_catalog.money import to_micros
from keytoll_chassis.config import Config
from keytoll_chassis.errors import ConfigError

_PORTAL_PRODUCTS = 10
_LOOKUP_KEYS = 10


@dataclass(frozen=True)
class _Offer:
    """A tier or a pack, which is one product with one current price."""

    key: str  # the product's id, and the price's lookup key
    label: str
    title: str
    price: Decimal
    amount: int
    metadata: dict[str, str]
    monthly: bool


class Setup:
    def __init__(self, connection: Connection, config: Config, dry_run: bool) -> None:
        self._stripe = connection
        self._v1 = connection.v1
        self._config = config
        self._dry_run = dry_run
        self.changes: list[str] = []
        self.webhook_secret: str | None = None

    async def run(self, webhook: bool) -> None:
        config = self._config
        tiers = {tier: self._tier(tier) for tier in config.tiers}
        packs = {pack: self._pack(pack) for pack in config.packs}
        offers = [*tiers.values(), *packs.values()]
        products: dict[str, stripe.Product] = {}
        prices: dict[str | None, stripe.Price] = {}
        for start in range(0, len(offers), _LOOKUP_KEYS):
            keys = [offer.key for offer in offers[start : start + _LOOKUP_KEYS]]
            await self._read(keys, products, prices)
        price_ids = {}
        for offer in offers:
            await self._product(offer, products.get(offer.key))
            price_ids[offer.key] = await self._price(offer, prices.get(offer.key))
        await self._portal({tier: price_ids[offer.key] for tier, offer in tiers.items()})
        if config.checkout_tiers and not self._dry_run:
            price_id = price_ids[tiers[config.checkout_tiers[0]].key]
            await Checkouts(self._stripe).try_one(price_id, config.site.dashboard)
        if packs and not self._dry_run:
            # The smallest charge depends on the currency that the seller is paid in.
            cheapest = min(packs.values(), key=lambda offer: offer.amount)
            await Packs(self._stripe).try_checkout(price_ids[cheapest.key], config.site.dashboard)
        if webhook:  # last, so that no later failure loses a secret that is shown only once
            await self._webhook()

    def _will(self, change: str) -> bool:
        self.changes.append(change)
        return not self._dry_run

    def _tier(self, tier: str) -> _Offer:
        config = self._config
        price = config.tiers[tier].price
        return _Offer(
            key=metadata.lookup_key(tier),
            label=tier,
            title=f"{config.site.name} {config.title(tier)}",
            price=price,
            amount=self._amount(price, f"tiers.{tier}.price"),
            metadata={metadata.TIER: tier},
            monthly=True,
        )

    def _pack(self, pack: str) -> _Offer:
        config = self._config
        price = config.packs[pack].price
        return _Offer(
            key=metadata.pack_lookup_key(pack),
            label=f"the pack {pack}",
            title=pack_description(config, pack, config.packs[pack].units),
            price=price,
            amount=self._amount(price, f"packs.{pack}.price"),
            metadata={metadata.PACK: pack},
            monthly=False,
        )

    def _amount(self, price: Decimal, setting: str) -> int:
        currency, micros = self._config.billing.currency, to_micros(price)
        amount = currencies.chargeable(micros, currency)
        if amount * currencies.micros_per_unit(currency) != micros:
            raise ConfigError(f"{setting}: {currency} has no decimals. Remove them.")
        return amount

    async def _read(
        self,
        keys: list[str],
        products: dict[str, stripe.Product],
        prices: dict[str | None, stripe.Price],
    ) -> None:
        for product in await self._stripe.read_all(
            lambda: self._v1.products.list_async({"ids": keys, "limit": PAGE})
        ):
            products[product.id] = product
        for price in await self._stripe.read_all(
            lambda: self._v1.prices.list_async({"lookup_keys": keys, "limit": PAGE})
        ):
            prices[price.lookup_key] = price

    async def _product(self, offer: _Offer, found: stripe.Product | None) -> None:
        key, name = offer.key, offer.title
        if found is None:
            if self._will(f"Create the product {name}"):
                await self._stripe.write(
                    lambda options: self._v1.products.create_async(
                        {"id": key, "name": name, "metadata": offer.metadata}, options
                    )
                )
        elif (found.name, found.active) != (name, True) and self._will(
            f"Update the product {name}"
        ):
            await self._stripe.write(
                lambda options: self._v1.products.update_async(
                    key, {"name": name, "active": True}, options
                )
            )

    async def _price(self, offer: _Offer, found: stripe.Price | None) -> str:
        """An older price keeps its mark, and so its subscribers keep their tier."""
        currency = self._config.billing.currency
        params: PriceCreateParams = {
            "product": offer.key,
            "currency": currency,
            "unit_amount": offer.amount,
            "metadata": offer.metadata,
        }
        cost = f"{offer.price:.2f} {currency.upper()}"
        if offer.monthly:
            params["recurring"] = {"interval": "month", "interval_count": 1}
            cost += " a month (present subscribers keep theirs)" if found else " a month"
        if found and _contains(found.to_dict(), {"active": True, "recurring": None, **params}):
            return found.id
        if not self._will(f"Create the price of {offer.label}: {cost}"):
            return f"the new price of {offer.label}"
        params["lookup_key"], params["transfer_lookup_key"] = offer.key, True
        price = await self._stripe.write(
            lambda options: self._v1.prices.create_async(params, options)
        )
        return price.id

    async def _portal(self, price_ids: Mapping[str, str]) -> None:
        offered = self._config.self_serve_tiers[:_PORTAL_PRODUCTS]
        wanted: ConfigurationCreateParams = {
            "default_return_url": self._config.site.dashboard,
            "metadata": {metadata.OURS: "portal"},
            "features": {
                "invoice_history": {"enabled": True},
                "payment_method_update": {"enabled": True},
                "subscription_cancel": {"enabled": True, "mode": "at_period_end"},
                "subscription_update": {"enabled": False},
            },
        }
        if offered:
            wanted["features"]["subscription_update"] = {
                "enabled": True,
                "default_allowed_updates": ["price"],
                "proration_behavior": "always_invoice",
                "schedule_at_period_end": {"conditions": [{"type": "decreasing_item_amount"}]},
                "products": [
                    {"product": metadata.lookup_key(tier), "prices": [price_ids[tier]]}
                    for tier in offered
                ],
            }
        service = self._v1.billing_portal.configurations
        every = await self._stripe.read_all(
            lambda: service.list_async({"active": True, "limit": PAGE})
        )
        ours = next((each.id for each in every if metadata.read(each, metadata.OURS)), None)
        if ours is None:
            if self._will("Create the billing portal's configuration"):
                await self._stripe.write(lambda options: service.create_async(wanted, options))
            return
        found = await self._stripe.call(
            lambda: service.retrieve_async(
                ours, {"expand": ["features.subscription_update.products"]}
            )
        )
        if not _contains(found.to_dict(), wanted) and self._will(
            "Update the billing portal's configuration"
        ):
            change = cast(ConfigurationUpdateParams, wanted)
            await self._stripe.write(lambda options: service.update_async(ours, change, options))

    async def _webhook(self) -> None:
        url, service = f"{self._config.site.public_url}/webhooks/stripe", self._v1.webhook_endpoints
        every = await self._stripe.read_all(lambda: service.list_async({"limit": PAGE}))
        found = next((each for each in every if each.url == url), None)
        if found is None:
            if self._will(f"Create the webhook endpoint {url}"):
                params: WebhookEndpointCreateParams = {
                    "url": url,
                    "enabled_events": list(EVENTS),
                    "api_version": cast(Any, stripe.api_version),
                    "description": "Keytoll",
                }
                made = await self._stripe.write(
                    lambda options: service.create_async(params, options)
                )
                self.webhook_secret = made.secret
            return
        # Its API version is left alone: only a new endpoint, with a new secret, could change
        # that, and the ids that Keytoll takes from an event are alike in every version.
        in_order = found.status == "enabled" and set(found.enabled_events) == set(EVENTS)
        if not in_order and self._will(f"Update the webhook endpoint {url}"):
            change: WebhookEndpointUpdateParams = {
                "enabled_events": list(EVENTS),
                "disabled": False,
            }
            await self._stripe.write(
                lambda options: service.update_async(found.id, change, options)
            )


def _contains(found: Any, wanted: Any) -> bool:
    """Whether Stripe's object says all that is wanted. It may say more, and in another order."""
    if isinstance(wanted, dict):
        return isinstance(found, dict) and all(
            _contains(found.get(k), v) for k, v in wanted.items()
        )
    if isinstance(wanted, list):
        return (
            isinstance(found, list)
            and len(found) == len(wanted)
            and all(any(_contains(one, each) for one in found) for each in wanted)
        )
    return bool(found == wanted)
