"""Charging for a pack: by an invoice of its own, or by a Checkout Session in payment mode."""

import time

import stripe
from stripe.params.checkout import SessionCreateParams

from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.checkouts import Checkouts, lifetime
from keytoll_billing.stripe_api.connection import PAGE, Connection, Rejected
from keytoll_billing.stripe_api.models import Order, PackPayment
from keytoll_billing.stripe_api.values import optional_id, optional_moment

_INTENTS = ["payments.data.payment.payment_intent"]
_FAILED = ("failed", "canceled")
# An inquiry (`warning_…`) takes no money. Whether a `prevented` dispute did, Stripe does not say.
_TOOK_NOTHING = ("won", "prevented", "warning_")


class Packs:
    def __init__(self, connection: Connection) -> None:
        self._stripe = connection
        self._v1 = connection.v1
        self._invoices = connection.v1.invoices
        self._sessions = connection.v1.checkout.sessions

    async def draft(self, order: Order, customer_id: str, currency: str) -> str:
        """An empty invoice, which Stripe will never finalize, charge or retry by itself."""
        invoice = await self._stripe.write(
            lambda options: self._invoices.create_async(
                {
                    "customer": customer_id,
                    "currency": currency,
                    "collection_method": "charge_automatically",
                    "auto_advance": False,
                    "pending_invoice_items_behavior": "exclude",
                    "discounts": "",  # or it would inherit the customer's coupon
                    "metadata": metadata.of_order(order),
                },
                options,
            )
        )
        return invoice.id

    async def issue(
        self, invoice_id: str, customer_id: str, price_id: str, description: str
    ) -> PackPayment:
        """It is paid at once if the customer's balance in Stripe covers it."""
        await self._stripe.write(
            lambda options: self._v1.invoice_items.create_async(
                {
                    "customer": customer_id,
                    "invoice": invoice_id,  # so that it is never pending, for another to take
                    "pricing": {"price": price_id},
                    "description": description,
                    "discountable": False,
                },
                options,
            )
        )
        invoice = await self._stripe.write(
            lambda options: self._invoices.finalize_invoice_async(
                invoice_id, {"auto_advance": False, "expand": _INTENTS}, options
            )
        )
        return _of_invoice(invoice)

    async def pay(self, invoice_id: str, card_id: str) -> PackPayment:
        """Raises Declined, and then the invoice is still open."""
        invoice = await self._stripe.write(
            lambda options: self._invoices.pay_async(
                invoice_id,
                {"payment_method": card_id, "off_session": True, "expand": _INTENTS},
                options,
            )
        )
        return _of_invoice(invoice)

    async def invoice(self, invoice_id: str) -> PackPayment:
        try:
            invoice = await self._stripe.call(
                lambda: self._invoices.retrieve_async(invoice_id, {"expand": _INTENTS})
            )
        except Rejected as rejected:
            if rejected.missing:
                return PackPayment("closed")
            raise
        return _of_invoice(invoice)

    async def cancel(self, invoice_id: str, is_draft: bool) -> PackPayment:
        """Deletes or voids an invoice, unless a payment got there first."""
        try:
            if is_draft:
                await self._stripe.call(lambda: self._invoices.delete_async(invoice_id))
                return PackPayment("closed")
            voided = await self._stripe.write(
                lambda options: self._invoices.void_invoice_async(invoice_id, None, options)
            )
            return _of_invoice(voided)
        except Rejected:
            payment = await self.invoice(invoice_id)
            if payment.status in ("draft", "payable"):
                raise
            return payment

    async def open_checkout(
        self,
        order: Order,
        customer_id: str,
        price_id: str,
        *,
        description: str,
        success_url: str,
        cancel_url: str,
        seconds: int,
    ) -> tuple[str, str]:
        """The session's id and its URL."""
        params = _session(price_id, success_url)
        params["customer"] = customer_id
        params["client_reference_id"] = order.account_id
        params["cancel_url"] = cancel_url
        params["expires_at"] = int(time.time()) + lifetime(seconds)
        params["metadata"] = metadata.of_order(order)
        params["payment_intent_data"] = {"setup_future_usage": "off_session"}
        params["invoice_creation"]["invoice_data"] = {
            "description": description,
            "metadata": metadata.of_order(order),
        }
        session = await self._stripe.write(
            lambda options: self._sessions.create_async(params, options)
        )
        assert session.url
        return session.id, session.url

    async def checkout(self, session_id: str) -> PackPayment:
        session = await self._stripe.call(
            lambda: self._sessions.retrieve_async(
                session_id, {"expand": ["invoice", "payment_intent"]}
            )
        )
        return _of_session(session)

    async def taken_back(self, intent_id: str) -> tuple[int, int]:
        """How much of a payment is refunded, and how much is in dispute or lost."""
        refunds = await self._stripe.read_all(
            lambda: self._v1.refunds.list_async({"payment_intent": intent_id, "limit": PAGE})
        )
        disputes = await self._stripe.read_all(
            lambda: self._v1.disputes.list_async({"payment_intent": intent_id, "limit": PAGE})
        )
        return (
            sum(each.amount for each in refunds if each.status not in _FAILED),
            sum(each.amount for each in disputes if not each.status.startswith(_TOOK_NOTHING)),
        )

    async def try_checkout(self, price_id: str, success_url: str) -> None:
        """Makes and expires a session for no one. Raises Rejected if Stripe would refuse buyers."""
        session = await self._stripe.write(
            lambda options: self._sessions.create_async(_session(price_id, success_url), options)
        )
        await Checkouts(self._stripe).expire(session.id)

    async def try_reading(self) -> None:
        """Raises Misconfigured if a restricted key cannot read what following a payment takes."""
        await self._stripe.call(lambda: self._v1.payment_intents.list_async({"limit": 1}))
        await self._stripe.call(lambda: self._v1.refunds.list_async({"limit": 1}))
        await self._stripe.call(lambda: self._v1.disputes.list_async({"limit": 1}))


def _session(price_id: str, success_url: str) -> SessionCreateParams:
    return {
        "mode": "payment",
        "managed_payments": {"enabled": False},  # as for a subscription
        "line_items": [{"price": price_id, "quantity": 1}],
        "invoice_creation": {"enabled": True},
        "success_url": success_url,
    }


def _of_invoice(invoice: stripe.Invoice) -> PackPayment:
    payments = getattr(invoice, "payments", None)
    intents = [each.payment.payment_intent for each in payments.data] if payments else []
    by_status = {x.status: x.id for x in intents if isinstance(x, stripe.PaymentIntent)}
    if invoice.status == "paid":
        paid_at = optional_moment(invoice.status_transitions.paid_at)
        return PackPayment("paid", invoice.id, by_status.get("succeeded"), invoice.total, paid_at)
    if invoice.status == "draft":
        return PackPayment("draft", invoice.id)
    attempted = invoice.attempt_count > 0
    if invoice.status == "void":
        return PackPayment("closed", invoice.id, attempted=attempted)
    # Stripe marks the invoice as paid a moment after its payment has succeeded.
    is_under_way = "processing" in by_status or "succeeded" in by_status
    return PackPayment(
        "processing" if is_under_way else "payable",
        invoice.id,
        url=invoice.hosted_invoice_url,
        attempted=attempted,
    )


def _of_session(session: stripe.checkout.Session) -> PackPayment:
    if session.status == "open":
        return PackPayment("payable", url=session.url)
    intent, invoice = session.payment_intent, session.invoice
    if session.payment_status == "paid":
        paid_at = None
        if isinstance(invoice, stripe.Invoice):
            paid_at = optional_moment(invoice.status_transitions.paid_at)
        total = session.amount_total or 0
        return PackPayment("paid", optional_id(invoice), optional_id(intent), total, paid_at)
    if session.status == "complete" and isinstance(intent, stripe.PaymentIntent):
        has_failed = intent.status in ("requires_payment_method", "canceled")
        return PackPayment("closed" if has_failed else "processing")
    return PackPayment("closed")
