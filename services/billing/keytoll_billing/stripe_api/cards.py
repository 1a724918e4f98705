"""Stripe's PaymentMethods, and the SetupIntents that verify them."""

import stripe

from keytoll_billing.facts import Card
from keytoll_billing.stripe_api import marks
from keytoll_billing.stripe_api.connection import Connection, Declined, Rejected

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
            return _card(await self._stripe.read(lambda: self._methods.retrieve_async(card_id)))
        except Rejected:
            return None

    async def verify(self, card_id: str) -> None:
        """With no customer, so that a card that fails leaves nothing on anyone."""
        intent = await self._stripe.write(
            lambda options: self._intents.create_async(
                {
                    "payment_method": card_id,
                    "confirm": True,
                    "return_url": "https://stripe.com/",  # required, but a card never redirects
                    "usage": "off_session",
                    "allowed_payment_method_types": ["card"],
                },
                options,
            )
        )
        if intent.status != "succeeded":
            raise Declined(_NEEDS_HOLDER if intent.status == "requires_action" else None)

    async def start_setup(self) -> tuple[str, str]:
        """A SetupIntent's id and client secret."""
        intent = await self._stripe.write(
            lambda options: self._intents.create_async(
                {
                    "usage": "off_session",
                    "allowed_payment_method_types": ["card"],
                    "metadata": {marks.OURS: "signup"},
                },
                options,
            )
        )
        assert intent.client_secret
        return intent.id, intent.client_secret

    async def verified_by(self, intent_id: str) -> Card | None:
        """None unless `start_setup` made the intent."""
        try:
            intent = await self._stripe.read(
                lambda: self._intents.retrieve_async(intent_id, {"expand": ["payment_method"]})
            )
        except Rejected:
            return None
        if not marks.read(intent, marks.OURS):
            return None
        method = intent.payment_method
        if intent.status != "succeeded" or not isinstance(method, stripe.PaymentMethod):
            raise Declined("The card has not been verified. Confirm the SetupIntent first.")
        return _card(method)

    async def attach(self, card_id: str, customer_id: str) -> None:
        await self._stripe.write(
            lambda options: self._methods.attach_async(card_id, {"customer": customer_id}, options)
        )


def _card(method: stripe.PaymentMethod) -> Card:
    fingerprint = method.card.fingerprint if method.type == "card" and method.card else None
    holder = method.customer if isinstance(method.customer, str) else None
    return Card(method.id, fingerprint, holder)
