"""Stripe's subscriptions."""

from datetime import datetime

import stripe
from stripe.params import (
    SubscriptionCreateParams,
    SubscriptionListParams,
    SubscriptionUpdateParams,
    SubscriptionUpdateParamsItem,
)

from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.checkouts import ON_THE_FIRST, Purchase
from keytoll_billing.stripe_api.connection import PAGE, Connection
from keytoll_billing.stripe_api.models import StripeSubscription, SubscriptionItem
from keytoll_billing.stripe_api.prices import price_of
from keytoll_billing.stripe_api.schedules import Schedules, settings_digest
from keytoll_billing.stripe_api.values import id_of, moment, optional_id, optional_moment


class Subscriptions:
    def __init__(self, connection: Connection, schedules: Schedules) -> None:
        self._stripe = connection
        self._schedules = schedules
        self._subscriptions = connection.v1.subscriptions

    async def of_customer(self, customer_id: str) -> list[StripeSubscription]:
        """Newest first, ended ones too."""
        params = _listing()
        params["customer"] = customer_id
        found = await self._stripe.read_all(lambda: self._subscriptions.list_async(params))
        return [await self._describe(each) for each in found]

    async def page(self, after: str | None) -> tuple[list[StripeSubscription], bool]:
        """Some of the whole Stripe account's, and whether more follow."""
        params = _listing()
        if after:
            params["starting_after"] = after
        page = await self._stripe.call(lambda: self._subscriptions.list_async(params))
        return [await self._describe(each) for each in page.data], page.has_more

    async def start(self, purchase: Purchase, card_id: str, key: str) -> None:
        """Raises Declined, and then there is no subscription."""
        params: SubscriptionCreateParams = {
            "customer": purchase.customer_id,
            "items": [{"price": purchase.price_id}],
            "default_payment_method": card_id,
            "payment_behavior": "error_if_incomplete",
            "off_session": True,
            "metadata": metadata.of_purchase(purchase.account_id, purchase.origin),
        }
        if purchase.renews_on_first:
            params["billing_cycle_anchor_config"] = ON_THE_FIRST
        await self._stripe.write(
            lambda options: self._subscriptions.create_async(params, options), key
        )

    async def upgrade(
        self, subscription: StripeSubscription, item: SubscriptionItem, price_id: str
    ) -> None:
        """Raises Declined, and then nothing has changed."""
        await self._update(subscription.id, _charged_switch(subscription, item, price_id))

    async def upgrade_once_paid(
        self, subscription_id: str, item: SubscriptionItem, price_id: str
    ) -> tuple[str, str] | None:
        """The id and the page of the invoice that must be paid first, or None if it is paid."""
        params: SubscriptionUpdateParams = {
            "items": [_with_price(item, price_id)],
            "proration_behavior": "always_invoice",
            "payment_behavior": "pending_if_incomplete",
            "expand": ["latest_invoice"],
        }
        updated = await self._update(subscription_id, params)
        invoice = updated.latest_invoice
        if updated.pending_update is None or not isinstance(invoice, stripe.Invoice):
            return None
        return invoice.id, invoice.hosted_invoice_url or ""

    async def undo_switch(
        self,
        subscription: StripeSubscription,
        item: SubscriptionItem,
        price_id: str,
        as_of: datetime,
        deferred: bool,
    ) -> None:
        """Reverses a switch to the cent. If `deferred`, notes it as one to schedule."""
        params = _charged_switch(subscription, item, price_id)
        params["proration_date"] = int(as_of.timestamp())
        if deferred:
            params["metadata"] = {metadata.DEFERRED_PRICE: item.price.id}
        await self._update(subscription.id, params)

    async def set_price(self, subscription_id: str, item: SubscriptionItem, price_id: str) -> None:
        """With no charge and no credit."""
        await self._update(
            subscription_id, {"items": [_with_price(item, price_id)], "proration_behavior": "none"}
        )

    async def restore_price(
        self, subscription_id: str, item: SubscriptionItem, price_id: str
    ) -> None:
        """With prorations that the caller must delete. Without them, Stripe would go on taking
        the dearer price as paid, and credit it at the next change."""
        params: SubscriptionUpdateParams = {
            "items": [_with_price(item, price_id)],
            "proration_behavior": "create_prorations",
            "metadata": {metadata.RESTORING: item.id},
        }
        await self._update(subscription_id, params)

    async def forget_restored(self, subscription_id: str) -> None:
        await self._update(subscription_id, {"metadata": {metadata.RESTORING: ""}})

    async def note_deferred(self, subscription_id: str, price_id: str) -> None:
        await self._update(subscription_id, {"metadata": {metadata.DEFERRED_PRICE: price_id}})

    async def forget_deferred(self, subscription_id: str) -> None:
        await self._update(subscription_id, {"metadata": {metadata.DEFERRED_PRICE: ""}})

    async def keep(self, subscription_id: str) -> None:
        """Takes a planned cancellation back, in whichever of its two fields it was made."""
        kept = await self._update(subscription_id, {"cancel_at": ""})
        if kept.cancel_at_period_end:
            await self._update(subscription_id, {"cancel_at_period_end": False})

    async def cancel(self, subscription_id: str) -> None:
        await self._stripe.call(lambda: self._subscriptions.cancel_async(subscription_id))

    async def _update(
        self, subscription_id: str, params: SubscriptionUpdateParams
    ) -> stripe.Subscription:
        return await self._stripe.write(
            lambda options: self._subscriptions.update_async(subscription_id, params, options)
        )

    async def _describe(self, subscription: stripe.Subscription) -> StripeSubscription:
        items: list[stripe.SubscriptionItem] = subscription["items"].data
        cancel_at = subscription.cancel_at
        if subscription.cancel_at_period_end and not cancel_at:
            cancel_at = items[0].current_period_end
        latest = None
        if isinstance(subscription.latest_invoice, stripe.Invoice):
            latest = subscription.latest_invoice.id, subscription.latest_invoice.status or "draft"
        flexible = subscription.billing_mode.type == "flexible"
        return StripeSubscription(
            id=subscription.id,
            customer_id=id_of(subscription.customer),
            status=subscription.status,
            items=tuple(
                SubscriptionItem(item.id, price_of(item.price), getattr(item, "quantity", None))
                for item in items
            ),
            started_at=moment(subscription.start_date),
            period_start=moment(items[0].current_period_start),
            period_end=moment(items[0].current_period_end),
            origin=metadata.origin_of(subscription),
            account_id=metadata.read(subscription, metadata.ACCOUNT),
            ended_at=optional_moment(subscription.ended_at),
            cancel_at=optional_moment(cancel_at),
            cancel_asked_at=optional_moment(subscription.canceled_at),
            # In flexible mode the portal sets `cancel_at` alone.
            cancelled_by_api=flexible and subscription.cancel_at_period_end,
            on_terms=subscription.collection_method == "send_invoice",
            collection_paused=getattr(subscription, "pause_collection", None) is not None,
            payment_method=optional_id(subscription.default_payment_method),
            latest_invoice=latest,
            has_pending_update=subscription.pending_update is not None,
            schedule=await self._schedules.describe(subscription.schedule),
            deferred_price_id=metadata.read(subscription, metadata.DEFERRED_PRICE),
            restored_item_id=metadata.read(subscription, metadata.RESTORING),
            settings_digest=settings_digest(subscription),
        )


def _listing() -> SubscriptionListParams:
    return {"status": "all", "limit": PAGE, "expand": ["data.latest_invoice", "data.schedule"]}


def _with_price(item: SubscriptionItem, price_id: str) -> SubscriptionUpdateParamsItem:
    # Stripe resets the quantity when the price changes.
    return {"id": item.id, "price": price_id, "quantity": item.quantity or 1}


def _charged_switch(
    subscription: StripeSubscription, item: SubscriptionItem, price_id: str
) -> SubscriptionUpdateParams:
    params: SubscriptionUpdateParams = {
        "items": [_with_price(item, price_id)],
        "proration_behavior": "always_invoice",
    }
    if not subscription.on_terms:
        params["payment_behavior"] = "error_if_incomplete"
        params["off_session"] = True
    return params
