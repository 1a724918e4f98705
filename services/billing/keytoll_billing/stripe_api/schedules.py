"""Stripe's subscription schedules, which carry downgrades and new billing dates."""

import hashlib
from typing import Any

import stripe
from stripe.params import (
    SubscriptionScheduleUpdateParams,
    SubscriptionScheduleUpdateParamsPhase,
    SubscriptionScheduleUpdateParamsPhaseItem,
)

from keytoll_billing.stripe_api import metadata
from keytoll_billing.stripe_api.connection import Connection, Rejected
from keytoll_billing.stripe_api.models import (
    Phase,
    PlannedChange,
    Schedule,
    SchedulePurpose,
    StripeSubscription,
)
from keytoll_billing.stripe_api.prices import Prices
from keytoll_billing.stripe_api.values import id_of, moment, optional_id

StripePhase = stripe.SubscriptionSchedule.Phase


class Schedules:
    def __init__(self, connection: Connection, prices: Prices) -> None:
        self._stripe = connection
        self._prices = prices
        self._schedules = connection.v1.subscription_schedules

    async def create(
        self, subscription: StripeSubscription, old_price_id: str, change: PlannedChange
    ) -> None:
        """For a subscription that has no schedule. All but that one price stays as it is."""
        schedule = await self._stripe.write(
            lambda options: self._schedules.create_async(
                {"from_subscription": subscription.id}, options
            )
        )
        running = schedule.phases[0]
        first, second = _copy(running), _copy(running)
        first["start_date"], first["end_date"] = running.start_date, int(change.at.timestamp())
        if running.trial_end:
            first["trial_end"] = running.trial_end
        for item in second["items"]:
            if item["price"] == old_price_id:
                item["price"] = change.price_id
        second["duration"] = {"interval": "month", "interval_count": 1}
        if change.resets_anchor:
            second["billing_cycle_anchor"] = "phase_start"
            second["proration_behavior"] = "create_prorations"
        params: SubscriptionScheduleUpdateParams = {
            "phases": [first, second],
            "end_behavior": "release",
            "proration_behavior": "none",
            "metadata": {
                metadata.OURS: change.purpose,
                metadata.PLANNED_PRICE: change.price_id,
                metadata.SETTINGS: subscription.settings_digest or "",
            },
        }
        try:
            await self._stripe.write(
                lambda options: self._schedules.update_async(schedule.id, params, options)
            )
        except Rejected:
            await self.release(schedule.id)  # even an empty one would lock the portal
            raise

    async def release(self, schedule_id: str) -> None:
        await self._stripe.write(
            lambda options: self._schedules.release_async(schedule_id, None, options)
        )

    async def describe(self, schedule: object) -> Schedule | None:
        if not isinstance(schedule, stripe.SubscriptionSchedule) or not schedule.current_phase:
            return None
        ends = schedule.current_phase.end_date
        later = [phase for phase in schedule.phases if phase.start_date >= ends]
        next_phase = await self._phase(later[0]) if later else None
        if schedule.end_behavior == "cancel":
            return Schedule(schedule.id, None, next_phase, moment(schedule.phases[-1].end_date))
        if len(later) > 1:
            return Schedule(schedule.id, None, next_phase)
        digest = metadata.read(schedule, metadata.SETTINGS)
        return Schedule(
            schedule.id, _purpose(schedule, next_phase), next_phase, settings_digest=digest
        )

    async def _phase(self, phase: StripePhase) -> Phase:
        items = phase["items"]
        return Phase(
            starts_at=moment(phase.start_date),
            prices=tuple([await self._prices.get(id_of(item.price)) for item in items]),
            quantities=tuple(getattr(item, "quantity", None) for item in items),
            resets_anchor=getattr(phase, "billing_cycle_anchor", None) == "phase_start",
        )


def settings_digest(subscription: stripe.Subscription) -> str:
    """Changes with the settings that a schedule's next phase would put back as they were."""

    def ids(holder: stripe.StripeObject, name: str) -> list[str]:
        return sorted(id_of(each) for each in getattr(holder, name, None) or ())

    tax = getattr(subscription, "automatic_tax", None)
    settings = (
        optional_id(subscription.default_payment_method),
        subscription.collection_method,
        getattr(subscription, "days_until_due", None),
        getattr(subscription, "description", None),
        bool(tax and tax.enabled),
        ids(subscription, "discounts"),
        ids(subscription, "default_tax_rates"),
        sorted((ids(x, "discounts"), ids(x, "tax_rates")) for x in subscription["items"].data),
    )
    return hashlib.sha256(repr(settings).encode()).hexdigest()[:16]


def _purpose(schedule: stripe.SubscriptionSchedule, phase: Phase | None) -> SchedulePurpose | None:
    planned = metadata.read(schedule, metadata.PLANNED_PRICE)
    if phase and planned and all(price.id != planned for price in phase.prices):
        return None  # the seller has edited it
    purpose = metadata.read(schedule, metadata.OURS)
    if purpose is None:
        return None
    return "anchor" if purpose == "anchor" else "downgrade"


def _copy(running: StripePhase) -> SubscriptionScheduleUpdateParamsPhase:
    """Stripe unsets what a phase leaves out, so all that the seller has set is repeated."""
    phase: SubscriptionScheduleUpdateParamsPhase = {
        "items": [_copy_item(item) for item in running["items"]]
    }
    if getattr(running, "discounts", None):
        phase["discounts"] = _discounts(running.discounts)
    if getattr(running, "default_tax_rates", None):
        phase["default_tax_rates"] = [id_of(rate) for rate in running.default_tax_rates or ()]
    card_id = optional_id(getattr(running, "default_payment_method", None))
    if card_id:
        phase["default_payment_method"] = card_id
    if getattr(running, "collection_method", None) == "send_invoice":
        phase["collection_method"] = "send_invoice"
    settings = getattr(running, "invoice_settings", None)
    if settings and settings.days_until_due is not None:
        phase["invoice_settings"] = {"days_until_due": settings.days_until_due}
    tax = getattr(running, "automatic_tax", None)
    if tax and tax.enabled:
        phase["automatic_tax"] = {"enabled": True}
    description = getattr(running, "description", None)
    if description:
        phase["description"] = description
    return phase


def _copy_item(item: StripePhase.Item) -> SubscriptionScheduleUpdateParamsPhaseItem:
    copy: SubscriptionScheduleUpdateParamsPhaseItem = {"price": id_of(item.price)}
    quantity = getattr(item, "quantity", None)
    if quantity is not None:
        copy["quantity"] = quantity
    if getattr(item, "discounts", None):
        copy["discounts"] = _discounts(item.discounts)
    if getattr(item, "tax_rates", None):
        copy["tax_rates"] = [id_of(rate) for rate in item.tax_rates or ()]
    if getattr(item, "metadata", None):
        copy["metadata"] = item["metadata"].to_dict()
    return copy


def _discounts(discounts: list[Any]) -> list[Any]:
    """By the discount's own id where there is one, so that a coupon's months do not start anew."""
    copies = []
    for each in discounts:
        name = next(name for name in ("discount", "promotion_code", "coupon") if each[name])
        copies.append({name: id_of(each[name])})
    return copies
