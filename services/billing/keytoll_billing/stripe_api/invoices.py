"""Stripe's invoices, and the items that carry overage."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import stripe
from stripe.params import InvoiceCreateParams, InvoiceItemCreateParams, InvoiceListParams

from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.connection import PAGE, Connection, Declined, Rejected, StripeDown
from keytoll_billing.stripe_api.models import Invoice, InvoiceItem
from keytoll_billing.stripe_api.prices import Prices
from keytoll_billing.stripe_api.values import id_of, moment, optional_id, optional_moment

_DAYS_UNTIL_DUE = 30


class Invoices:
    def __init__(self, connection: Connection, prices: Prices) -> None:
        self._stripe = connection
        self._prices = prices
        self._invoices = connection.v1.invoices
        self._items = connection.v1.invoice_items

    async def of_customer(
        self, customer_id: str, subscription_ids: Sequence[str] = ()
    ) -> list[Invoice]:
        """The latest hundred, newest first.

        Packs can be bought by the hundred. They must not crowd out what is open, or the invoices
        of these subscriptions.
        """
        latest = await self._page({"customer": customer_id})
        found = latest.data
        if latest.has_more and any(map(metadata.order_of, found)):
            pages = [await self._page({"subscription": each}) for each in subscription_ids]
            pages += [await self._page({"customer": customer_id, "status": "open"}), latest]
            by_id = {each.id: each for page in pages for each in page.data}
            # The sort is stable, so a subscription's invoices of one second keep their order.
            found = sorted(by_id.values(), key=lambda each: each.created, reverse=True)
        return [await self._invoice(each) for each in found]

    async def items_of(self, customer_id: str) -> list[InvoiceItem]:
        found = await self._stripe.read_all(
            lambda: self._items.list_async({"customer": customer_id, "limit": PAGE})
        )
        items = []
        for item in found:
            entry_id = metadata.read(item, metadata.ENTRY)
            if entry_id:
                items.append(InvoiceItem(item.id, entry_id, item.amount, optional_id(item.invoice)))
        return items

    async def add_item(
        self,
        customer_id: str,
        entry_id: str,
        *,
        amount: int,
        currency: str,
        description: str,
        invoice_id: str | None,
        key: str,
    ) -> InvoiceItem:
        params: InvoiceItemCreateParams = {
            "customer": customer_id,
            "amount": amount,
            "currency": currency,
            "description": description,
            "discountable": False,  # a plan's coupon is for its fee
            "metadata": {metadata.ENTRY: entry_id},
        }
        if invoice_id:
            params["invoice"] = invoice_id
        item = await self._stripe.write(
            lambda options: self._items.create_async(params, options), key
        )
        return InvoiceItem(item.id, entry_id, amount, invoice_id)

    async def remove_item(self, item_id: str) -> None:
        await self._stripe.call(lambda: self._items.delete_async(item_id))

    async def remove_prorations(self, customer_id: str, subscription_item_id: str) -> None:
        """Those of one subscription item that are on no invoice yet."""
        pending = await self._stripe.read_all(
            lambda: self._items.list_async(
                {"customer": customer_id, "pending": True, "limit": PAGE}
            )
        )
        for item in pending:
            details = item.parent and item.parent.subscription_details
            if (
                item.proration
                and getattr(details, "subscription_item", None) == subscription_item_id
            ):
                await self.remove_item(item.id)

    async def void(self, invoice_id: str) -> None:
        await self._stripe.write(
            lambda options: self._invoices.void_invoice_async(invoice_id, None, options)
        )

    async def resume_collection(self, invoice_id: str) -> None:
        await self._stripe.write(
            lambda options: self._invoices.update_async(invoice_id, {"auto_advance": True}, options)
        )

    async def invoice_pending(
        self, customer_id: str, currency: str, card_id: str | None, on_terms: bool
    ) -> str:
        """Puts the pending items on an invoice of their own, and tries to collect it."""
        params: InvoiceCreateParams = {
            "customer": customer_id,
            "currency": currency,
            "pending_invoice_items_behavior": "include",
            "auto_advance": True,
            "discounts": "",  # or it would inherit the customer's coupon
            "metadata": {metadata.OURS: "overage"},
        }
        if on_terms:
            params["collection_method"] = "send_invoice"
            params["days_until_due"] = _DAYS_UNTIL_DUE
        elif card_id:
            params["default_payment_method"] = card_id
        invoice = await self._stripe.write(
            lambda options: self._invoices.create_async(params, options)
        )
        # This only saves the hour that Stripe would wait. If it fails, Stripe collects by itself.
        with suppress(Declined, Rejected, StripeDown):
            final = await self._stripe.write(
                lambda options: self._invoices.finalize_invoice_async(
                    invoice.id, {"auto_advance": True}, options
                )
            )
            if final.status == "open" and not on_terms:
                await self._stripe.write(
                    lambda options: self._invoices.pay_async(invoice.id, None, options)
                )
        return invoice.id

    async def _page(self, filters: InvoiceListParams) -> stripe.ListObject[stripe.Invoice]:
        filters["limit"] = PAGE
        return await self._stripe.call(lambda: self._invoices.list_async(filters))

    async def _invoice(self, invoice: stripe.Invoice) -> Invoice:
        details = invoice.parent and invoice.parent.subscription_details
        plain = Invoice(
            id=invoice.id,
            status=invoice.status or "draft",
            reason=invoice.billing_reason or "manual",
            total=invoice.total,
            issued_at=moment(invoice.status_transitions.finalized_at or invoice.created),
            subscription_id=id_of(details.subscription) if details else None,
            amount_remaining=invoice.amount_remaining,
            due_at=optional_moment(invoice.due_date),
            on_terms=invoice.collection_method == "send_invoice",
            collecting=bool(invoice.auto_advance),
            attempted=invoice.attempt_count > 0,
            retry_planned=invoice.attempt_count > 0 and invoice.next_payment_attempt is not None,
            carried_over=invoice.amount_due == 0 and (invoice.ending_balance or 0) > 0,
            is_overage=metadata.read(invoice, metadata.OURS) == "overage",
            order=metadata.order_of(invoice),
        )
        if plain.reason != "subscription_update":
            return plain
        lines = [line for line in invoice.lines.data if _price_id(line)]
        lines.sort(key=lambda line: line.period.start, reverse=True)
        credits = [line for line in lines if line.amount < 0]
        charges = [line for line in lines if line.amount > 0]
        return replace(
            plain,
            starts_period=any(line.amount >= 0 and not _is_proration(line) for line in lines),
            credited=tuple([await self._prices.get(_price_id(line)) for line in credits]),
            charged=tuple(_price_id(line) for line in charges),
            prorated_at=moment(credits[0].period.start) if credits else None,
        )


def _price_id(line: stripe.InvoiceLineItem) -> str:
    """Empty for a line that is not a subscription's time, such as overage."""
    if line.pricing is None or line.pricing.price_details is None or line.parent is None:
        return ""
    if line.parent.subscription_item_details is None and not _is_proration(line):
        return ""
    return id_of(line.pricing.price_details.price)


def _is_proration(line: stripe.InvoiceLineItem) -> bool:
    parent = line.parent
    details = parent and (parent.subscription_item_details or parent.invoice_item_details)
    return bool(details and details.proration)
