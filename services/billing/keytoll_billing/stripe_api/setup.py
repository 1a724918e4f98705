"""Making a Stripe account match keytoll.toml. Each step reads first, so a rerun changes nothing."""

from collections.abc import Mapping
from typing import Any, cast

import stripe
from stripe.params import WebhookEndpointCreateParams, WebhookEndpointUpdateParams
from stripe.params.billing_portal import ConfigurationCreateParams, ConfigurationUpdateParams

from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.checkouts import Checkouts
from keytoll_billing.stripe_api.connection import PAGE, Connection
from keytoll_billing.stripe_api.events import EVENTS
from keytoll_catalog import currencies
from keytoll_catalog.money import to_micros
from keytoll_chassis.config import Config
from keytoll_chassis.errors import ConfigError

_PORTAL_PRODUCTS = 10
_LOOKUP_KEYS = 10


class Setup:
    def __init__(self, connection: Connection, config: Config, dry_run: bool) -> None:
        self._stripe = connection
        self._v1 = connection.v1
        self._config = config
        self._dry_run = dry_run
        self.changes: list[str] = []
        self.webhook_secret: str | None = None

    async def run(self, webhook: bool) -> None:
        tiers = list(self._config.tiers)
        amounts = {tier: self._amount(tier) for tier in tiers}
        products: dict[str, stripe.Product] = {}
        prices: dict[str | None, stripe.Price] = {}
        for start in range(0, len(tiers), _LOOKUP_KEYS):
            keys = [metadata.lookup_key(tier) for tier in tiers[start : start + _LOOKUP_KEYS]]
            await self._read(keys, products, prices)
        price_ids = {}
        for tier in tiers:
            key = metadata.lookup_key(tier)
            await self._product(tier, products.get(key))
            price_ids[tier] = await self._price(tier, amounts[tier], prices.get(key))
        await self._portal(price_ids)
        if self._config.checkout_tiers and not self._dry_run:
            price_id = price_ids[self._config.checkout_tiers[0]]
            await Checkouts(self._stripe).try_one(price_id, self._config.site.dashboard)
        if webhook:  # last, so that no later failure loses a secret that is shown only once
            await self._webhook()

    def _will(self, change: str) -> bool:
        self.changes.append(change)
        return not self._dry_run

    def _amount(self, tier: str) -> int:
        currency = self._config.billing.currency
        micros = to_micros(self._config.tiers[tier].price)
        amount = currencies.chargeable(micros, currency)
        if amount * currencies.micros_per_unit(currency) != micros:
            raise ConfigError(f"tiers.{tier}.price: {currency} has no decimals. Remove them.")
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

    async def _product(self, tier: str, found: stripe.Product | None) -> None:
        key, name = (
            metadata.lookup_key(tier),
            f"{self._config.site.name} {self._config.title(tier)}",
        )
        if found is None:
            if self._will(f"Create the product {name}"):
                await self._stripe.write(
                    lambda options: self._v1.products.create_async(
                        {"id": key, "name": name, "metadata": {metadata.TIER: tier}}, options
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

    async def _price(self, tier: str, amount: int, found: stripe.Price | None) -> str:
        """An older price keeps its mark, and so its subscribers keep their tier."""
        key, currency = metadata.lookup_key(tier), self._config.billing.currency
        wanted = {
            "active": True,
            "product": key,
            "currency": currency,
            "unit_amount": amount,
            "recurring": {"interval": "month", "interval_count": 1},
            "metadata": {metadata.TIER: tier},
        }
        if found and _contains(found.to_dict(), wanted):
            return found.id
        cost = f"{self._config.tiers[tier].price:.2f} {currency.upper()} a month"
        note = " (present subscribers keep theirs)" if found else ""
        if not self._will(f"Create the price of {tier}: {cost}{note}"):
            return f"the new price of {tier}"
        price = await self._stripe.write(
            lambda options: self._v1.prices.create_async(
                {
                    "product": key,
                    "currency": currency,
                    "unit_amount": amount,
                    "recurring": {"interval": "month"},
                    "lookup_key": key,
                    "transfer_lookup_key": True,
                    "metadata": {metadata.TIER: tier},
                },
                options,
            )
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
