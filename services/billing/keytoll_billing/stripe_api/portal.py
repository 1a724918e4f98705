"""Stripe's billing portal, with only those features that an account may use."""

from typing import Literal

from stripe.params.billing_portal import ConfigurationCreateParams

from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.connection import PAGE, Connection, Misconfigured

PortalMode = Literal["full", "pay_or_cancel", "pay", "cancel"]


class Portal:
    def __init__(self, connection: Connection) -> None:
        self._stripe = connection
        self._portal = connection.v1.billing_portal

    async def url(self, customer_id: str, mode: PortalMode, return_url: str) -> str:
        configuration = await self._configuration(mode)
        session = await self._stripe.write(
            lambda options: self._portal.sessions.create_async(
                {"customer": customer_id, "configuration": configuration, "return_url": return_url},
                options,
            )
        )
        return session.url

    async def _configuration(self, mode: PortalMode) -> str:
        """`keytoll stripe sync` makes the full one. The others name no tier, so are made here."""
        service = self._portal.configurations
        found = await self._stripe.read_all(
            lambda: service.list_async({"active": True, "limit": PAGE})
        )
        for each in found:
            if mode == "full" and metadata.read(each, metadata.OURS):
                return each.id
            if metadata.read(each, metadata.PORTAL) == mode:
                return each.id
        if mode == "full":
            raise Misconfigured("Stripe has no portal configuration. Run `keytoll stripe sync`.")
        params: ConfigurationCreateParams = {
            "metadata": {metadata.PORTAL: mode},
            "features": {
                "invoice_history": {"enabled": mode != "cancel"},
                "payment_method_update": {"enabled": mode != "cancel"},
                "subscription_cancel": {"enabled": mode != "pay", "mode": "at_period_end"},
                "subscription_update": {"enabled": False},
            },
        }
        made = await self._stripe.write(lambda options: service.create_async(params, options))
        return made.id
