"""Stripe's Checkout Sessions."""

import time
from dataclasses import dataclass
from typing import Any

from stripe.params.checkout import SessionCreateParams

from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.connection import PAGE, Connection, Rejected
from keytoll_contracts.subscription import Origin

# Stripe allows 30 minutes to 24 hours, by its own clock.
_SHORTEST, _LONGEST = 32 * 60, 24 * 3600 - 120
ON_THE_FIRST: Any = {"day_of_month": 1, "hour": 0, "minute": 0, "second": 0}


@dataclass(frozen=True)
class Purchase:
    account_id: str
    customer_id: str
    price_id: str
    origin: Origin
    renews_on_first: bool


class Checkouts:
    def __init__(self, connection: Connection) -> None:
        self._stripe = connection
        self._sessions = connection.v1.checkout.sessions

    async def create(
        self, purchase: Purchase, success_url: str, cancel_url: str, seconds: int
    ) -> tuple[str, str]:
        """The session's id and its URL."""
        params = _session(purchase.price_id, success_url, purchase.renews_on_first)
        params["customer"] = purchase.customer_id
        params["client_reference_id"] = purchase.account_id
        params["cancel_url"] = cancel_url
        params["expires_at"] = int(time.time()) + lifetime(seconds)
        params["metadata"] = {metadata.ACCOUNT: purchase.account_id}
        params["subscription_data"]["metadata"] = metadata.of_purchase(
            purchase.account_id, purchase.origin
        )
        session = await self._stripe.write(
            lambda options: self._sessions.create_async(params, options)
        )
        assert session.url
        return session.id, session.url

    async def try_one(self, price_id: str, success_url: str) -> None:
        """Makes and expires a session for no one. Raises Rejected if Stripe would refuse buyers."""
        params = _session(price_id, success_url, renews_on_first=False)
        session = await self._stripe.write(
            lambda options: self._sessions.create_async(params, options)
        )
        await self.expire(session.id)

    async def open_for(self, customer_id: str) -> list[str]:
        found = await self._stripe.read_all(
            lambda: self._sessions.list_async(
                {"customer": customer_id, "status": "open", "limit": PAGE}
            )
        )
        return [session.id for session in found if metadata.read(session, metadata.ACCOUNT)]

    async def expire(self, session_id: str) -> bool:
        """False if it was paid first."""
        try:
            await self._stripe.write(
                lambda options: self._sessions.expire_async(session_id, None, options)
            )
        except Rejected:
            session = await self._stripe.call(lambda: self._sessions.retrieve_async(session_id))
            if session.status == "open":
                raise
            return session.status == "expired"
        return True


def lifetime(wanted_seconds: int) -> int:
    return min(max(wanted_seconds, _SHORTEST), _LONGEST)


def _session(price_id: str, success_url: str, renews_on_first: bool) -> SessionCreateParams:
    params: SessionCreateParams = {
        "mode": "subscription",
        # New accounts have it on. It makes Stripe the seller, and rules out invoice items.
        "managed_payments": {"enabled": False},
        "line_items": [{"price": price_id, "quantity": 1}],
        "success_url": success_url,
        "subscription_data": {},
    }
    if renews_on_first:
        params["subscription_data"]["billing_cycle_anchor_config"] = ON_THE_FIRST
    return params
