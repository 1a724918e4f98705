"""Stripe's subscriptions, and the schedules that carry downgrades."""

from datetime import datetime
from typing import Any

import stripe
from stripe.params import (
    SubscriptionCreateParams,
    SubscriptionListParams,
    SubscriptionScheduleUpdateParams,
    SubscriptionScheduleUpdateParamsPhase,
    SubscriptionUpdateParams,
)

from keytoll_billing.facts import Schedule, StripeSubscription
from keytoll_billing.stripe_api import marks
from keytoll_billing.stripe_api.checkouts import ON_THE_FIRST, Purchase
from keytoll_billing.stripe_api.connection import PAGE, Connection
from keytoll_billing.stripe_api.invoices import invoice_of, moment
from keytoll_billing.stripe_api.prices import Prices, price_of


class Subscriptions:
    def __init__(self, connection: Connection, prices: Prices) -> None:
        self._stripe = connection
        self._prices = prices
        self._subscriptions = connection.v1.subscriptions
        self._schedules = connection.v1.subscription_schedules

    async def of_customer(self, customer_id: str) -> list[StripeSubscription]:
        """Newest first, ended ones too."""
        params = _listing()
        params["customer"] = customer_id
        found = await self._stripe.read_all(lambda: self._subscriptions.list_async(params))
        return [await self._facts(each) for each in found]

    async def page(self, after: str | None) -> tuple[list[StripeSubscription], bool]:
        """Some of the whole Stripe account's, and whether more follow."""
        params = _listing()
        if after:
            params["starting_after"] = after
        page = await self._stripe.read(lambda: self._subscriptions.list_async(params))
        return [await self._facts(each) for each in page.data], page.has_more

    async def start(self, purchase: Purchase, card_id: str, key: str) -> None:
        """Raises Declined, and then there is no subscription."""
        params: SubscriptionCreateParams = {
            "customer": purchase.customer_id,
            "items": [{"price": purchase.price_id}],
            "default_payment_method": card_id,
            "payment_behavior": "error_if_incomplete",
            "off_session": True,
            "metadata": marks.of_purchase(purchase.account_id, purchase.origin),
        }
        if purchase.renews_on_first:
            params["billing_cycle_anchor_config"] = ON_THE_FIRST
        await self._stripe.write(
            lambda options: self._subscriptions.create_async(params, options), key
        )

    async def switch_now(self, subscription: StripeSubscription, price_id: str) -> None:
        """Raises Declined, and then nothing has changed."""
        await self._update(subscription.id, _switch(subscription, price_id))

    async def switch_back(
        self, subscription: StripeSubscription, price_id: str, as_of: datetime
    ) -> None:
        """Charges back exactly what a downgrade credited, and notes it as one to schedule."""
        params = _switch(subscription, price_id)
        params["proration_date"] = int(as_of.timestamp())
        params["metadata"] = {marks.DEFERRED_PRICE: subscription.prices[0].id}
        await self._update(subscription.id, params)

    async def forget_deferred(self, subscription_id: str) -> None:
        await self._update(subscription_id, {"metadata": {marks.DEFERRED_PRICE: ""}})

    async def switch_at_period_end(self, subscription_id: str, price_id: str) -> None:
        """For a subscription that has no schedule."""
        schedule = await self._stripe.write(
            lambda options: self._schedules.create_async(
                {"from_subscription": subscription_id}, options
            )
        )
        running = schedule.phases[0]
        now, then = _like(running, _id(running.items[0].price)), _like(running, price_id)
        now["start_date"], now["end_date"] = running.start_date, running.end_date
        if trial_end := getattr(running, "trial_end", None):
            now["trial_end"] = trial_end
        then["duration"] = {"interval": "month", "interval_count": 1}
        params: SubscriptionScheduleUpdateParams = {
            "phases": [now, then],
            "end_behavior": "release",
            "proration_behavior": "none",
            "metadata": {marks.OURS: "downgrade"},
        }
        await self._stripe.write(
            lambda options: self._schedules.update_async(schedule.id, params, options)
        )

    async def release(self, schedule_id: str) -> None:
        await self._stripe.write(
            lambda options: self._schedules.release_async(schedule_id, None, options)
        )

    async def keep(self, subscription_id: str) -> None:
        """Takes a planned cancellation back, in whichever of its two fields it was made."""
        kept = await self._update(subscription_id, {"cancel_at": ""})
        if kept.cancel_at_period_end:
            await self._update(subscription_id, {"cancel_at_period_end": False})

    async def cancel(self, subscription_id: str) -> None:
        await self._stripe.read(lambda: self._subscriptions.cancel_async(subscription_id))

    async def _update(
        self, subscription_id: str, params: SubscriptionUpdateParams
    ) -> stripe.Subscription:
        return await self._stripe.write(
            lambda options: self._subscriptions.update_async(subscription_id, params, options)
        )

    async def _facts(self, subscription: stripe.Subscription) -> StripeSubscription:
        items: list[stripe.SubscriptionItem] = subscription["items"].data
        period_end = items[0].current_period_end
        at_period_end = period_end if subscription.cancel_at_period_end else None
        cancel_at = subscription.cancel_at or at_period_end
        invoice, card = subscription.latest_invoice, subscription.default_payment_method
        return StripeSubscription(
            id=subscription.id,
            customer_id=_id(subscription.customer),
            status=subscription.status,
            prices=tuple(price_of(item.price) for item in items),
            item_id=items[0].id,
            origin=marks.origin_of(subscription),
            started_at=moment(subscription.start_date),
            period_end=moment(period_end),
            ended_at=moment(subscription.ended_at) if subscription.ended_at else None,
            cancel_at=moment(cancel_at) if cancel_at else None,
            payment_method=_id(card) if card else None,
            latest_invoice=invoice_of(invoice) if isinstance(invoice, stripe.Invoice) else None,
            schedule=await self._schedule(subscription.schedule),
            deferred_price_id=marks.read(subscription, marks.DEFERRED_PRICE),
        )

    async def _schedule(self, schedule: object) -> Schedule | None:
        if not isinstance(schedule, stripe.SubscriptionSchedule) or not schedule.current_phase:
            return None
        ends = schedule.current_phase.end_date
        later = [phase for phase in schedule.phases if phase.start_date >= ends]
        price = await self._prices.get(_id(later[0]["items"][0].price)) if later else None
        return Schedule(schedule.id, bool(marks.read(schedule, marks.OURS)), price)


def _listing() -> SubscriptionListParams:
    return {"status": "all", "limit": PAGE, "expand": ["data.latest_invoice", "data.schedule"]}


def _switch(subscription: StripeSubscription, price_id: str) -> SubscriptionUpdateParams:
    return {
        "items": [{"id": subscription.item_id, "price": price_id}],
        "proration_behavior": "always_invoice",
        "payment_behavior": "error_if_incomplete",
        "off_session": True,
    }


def _like(
    running: stripe.SubscriptionSchedule.Phase, price_id: str
) -> SubscriptionScheduleUpdateParamsPhase:
    """Stripe unsets what a phase leaves out, so the seller's discounts and taxes are repeated."""
    phase: SubscriptionScheduleUpdateParamsPhase = {"items": [{"price": price_id, "quantity": 1}]}
    if discounts := getattr(running, "discounts", None):
        phase["discounts"] = [
            {"discount": _id(each.discount)} if each.discount else {"coupon": _id(each.coupon)}
            for each in discounts
        ]
    if rates := getattr(running, "default_tax_rates", None):
        phase["default_tax_rates"] = [_id(rate) for rate in rates]
    if card := getattr(running, "default_payment_method", None):
        phase["default_payment_method"] = _id(card)
    return phase


def _id(expandable: Any) -> str:
    return expandable if isinstance(expandable, str) else str(expandable.id)
