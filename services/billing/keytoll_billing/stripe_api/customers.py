"""Stripe's customers."""

import stripe

from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.connection import PAGE, Connection, Misconfigured, Rejected


class Customers:
    def __init__(self, connection: Connection) -> None:
        self._stripe = connection
        self._customers = connection.v1.customers

    async def made_for(self, email: str) -> dict[str, str]:
        """The customers that Keytoll made for this email address, each with its account's id.

        It uses the list, as Stripe's search lags.
        """
        found = await self._stripe.read_all(
            lambda: self._customers.list_async({"email": email, "limit": PAGE})
        )
        accounts = {customer.id: metadata.read(customer, metadata.ACCOUNT) for customer in found}
        return {stripe_id: account for stripe_id, account in accounts.items() if account}

    async def create(self, account_id: str, email: str) -> str:
        customer = await self._stripe.write(
            lambda options: self._customers.create_async(
                {"email": email, "metadata": {metadata.ACCOUNT: account_id}}, options
            )
        )
        return customer.id

    async def delete(self, customer_id: str) -> None:
        await self._stripe.call(lambda: self._customers.delete_async(customer_id))

    async def exists(self, customer_id: str) -> bool:
        return await self._get(customer_id) is not None

    async def email_of(self, customer_id: str) -> str | None:
        customer = await self._get(customer_id)
        return customer.email if customer else None

    async def has_default_card(self, customer_id: str) -> bool:
        customer = await self._get(customer_id)
        if customer is None:
            return False
        return bool(_default_card(customer) or getattr(customer, "default_source", None))

    async def card_on_file(self, customer_id: str) -> str | None:
        """The default, or else the newest: Checkout saves a card without making it the default."""
        customer = await self._get(customer_id)
        if customer is None:
            return None
        default = _default_card(customer)
        if default:
            return default
        saved = await self._stripe.call(
            lambda: self._customers.payment_methods.list_async(customer_id, {"limit": 1})
        )
        return saved.data[0].id if saved.data else None

    async def set_default_card(self, customer_id: str, card_id: str) -> None:
        await self._stripe.write(
            lambda options: self._customers.update_async(
                customer_id, {"invoice_settings": {"default_payment_method": card_id}}, options
            )
        )

    async def _get(self, customer_id: str) -> stripe.Customer | None:
        """None if it was deleted."""
        try:
            customer = await self._stripe.call(lambda: self._customers.retrieve_async(customer_id))
        except Rejected as rejected:
            # Stripe remembers deleted customers, so this is no reason to end anyone's access.
            raise Misconfigured(f"{rejected} Is the key of another Stripe account?") from rejected
        if getattr(customer, "deleted", False):
            return None
        return customer


def _default_card(customer: stripe.Customer) -> str | None:
    card = customer.invoice_settings and customer.invoice_settings.default_payment_method
    return card if isinstance(card, str) else None
