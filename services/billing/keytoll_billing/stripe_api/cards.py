"""Stripe's PaymentMethods, and the SetupIntents that verify them."""

import stripe
import structlog

from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.connection import PAGE, Connection, Declined, Rejected
from keytoll_billing.stripe_api.models import Card
from keytoll_billing.stripe_api.values import moment, optional_id

log = structlog.get_logger()

_NEEDS_HOLDER = (
    "The card needs its holder to authenticate. Use another card, or subscribe through checkout."
)


class Cards:
    def __init__(self, connection: Connection) -> None:
        self._stripe = connection
        self._methods = connection.v1.payment_methods
        self._intents = connection.v1.setup_intents

    async def get(self, card_id: str) -> Card | None:
        try:
            return _card(await self._stripe.call(lambda: self._methods.retrieve_async(card_id)))
        except Rejected as rejected:
            if rejected.missing:
                return None
            raise

    async def verify(self, card_id: str, return_url: str) -> None:
        """With no customer, so that a card that fails leaves nothing on anyone."""
        intent = await self._stripe.write(
            lambda options: self._intents.create_async(
                {
                    "payment_method": card_id,
                    "confirm": True,
                    "return_url": return_url,
                    "usage": "off_session",
                    "allowed_payment_method_types": ["card"],
                },
                options,
            )
        )
        if intent.status != "succeeded":
            log.info("a card was not verified", status=intent.status)
            raise Declined(_NEEDS_HOLDER if intent.status == "requires_action" else None)

    async def start_setup(self) -> tuple[str, str]:
        """A SetupIntent's id and client secret."""
        intent = await self._stripe.write(
            lambda options: self._intents.create_async(
                {
                    "usage": "off_session",
                    "allowed_payment_method_types": ["card"],
                    "metadata": {metadata.OURS: "signup"},
                },
                options,
            )
        )
        assert intent.client_secret
        return intent.id, intent.client_secret

    async def verified_by(self, intent_id: str) -> Card | None:
        """None unless `start_setup` made the intent."""
        try:
            intent = await self._stripe.call(
                lambda: self._intents.retrieve_async(intent_id, {"expand": ["payment_method"]})
            )
        except Rejected as rejected:
            if rejected.missing:
                return None
            raise
        if not metadata.read(intent, metadata.OURS):
            return None
        method = intent.payment_method
        if intent.status != "succeeded" or not isinstance(method, stripe.PaymentMethod):
            raise Declined("The card has not been verified. Confirm the SetupIntent first.")
        return _card(method)

    async def attach(self, card_id: str, customer_id: str) -> None:
        await self._stripe.write(
            lambda options: self._methods.attach_async(card_id, {"customer": customer_id}, options)
        )

    async def of_customer(self, customer_id: str) -> list[Card]:
        """Newest first."""
        saved = self._stripe.v1.customers.payment_methods
        found = await self._stripe.read_all(lambda: saved.list_async(customer_id, {"limit": PAGE}))
        return [_card(method) for method in found]

    async def detach(self, card_id: str) -> None:
        await self._stripe.write(lambda options: self._methods.detach_async(card_id, None, options))


def _card(method: stripe.PaymentMethod) -> Card:
    fingerprint = None
    if method.type == "card" and method.card:
        fingerprint = method.card.fingerprint
    return Card(method.id, fingerprint, optional_id(method.customer), moment(method.created))
