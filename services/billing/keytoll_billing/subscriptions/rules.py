"""The one rule that decides an account's tier and status, and what an operator is told.

It has no I/O, and gives an answer for every state of Stripe and of keytoll.toml.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from keytoll_billing.customers.records import Customer, ServedPlan
from keytoll_billing.notices.rules import Notice, notices_about
from keytoll_billing.stripe_api.models import StripeSnapshot, StripeSubscription
from keytoll_billing.stripe_api.portal import PortalMode
from keytoll_billing.subscriptions import corrections, managed, payments
from keytoll_billing.subscriptions.corrections import Correction
from keytoll_billing.subscriptions.managed import ManagedSubscription
from keytoll_catalog import currencies
from keytoll_catalog.access import Access, access_of
from keytoll_chassis.config import Config
from keytoll_contracts.access import PlanChanges
from keytoll_contracts.subscription import Subscription

# A cancellation that is asked for later than this after the portal was opened is the seller's.
_PORTAL_VISIT = timedelta(hours=24)
_CLOCK_SKEW = timedelta(minutes=1)


@dataclass(frozen=True)
class Decision:
    access: Access | None  # none while there is neither a subscription nor an assigned tier
    notices: Sequence[Notice]
    customer: Customer  # as it is to be stored, with the subscription to publish
    correction: Correction | None  # make it in Stripe, and decide again
    snapshot: StripeSnapshot
    managed: Sequence[ManagedSubscription]
    effective: ManagedSubscription | None
    review_at: datetime | None  # when time alone could change the answer

    @property
    def live(self) -> ManagedSubscription | None:
        return _if_live(self.effective)

    @property
    def has_unended(self) -> bool:
        """Paid up or not, such a subscription rules out another purchase."""
        return any(not each.stripe.ended for each in self.managed)


def decide(config: Config, snapshot: StripeSnapshot, before: Customer, now: datetime) -> Decision:
    """`before` holds what an operator set, and what earlier decisions knew."""
    followed = managed.managed_subscriptions(config, snapshot, before, now)
    effective = managed.effective(config, followed)
    live = _if_live(effective)

    after = _remember(config, snapshot, followed, live, before, now)
    after.subscription = _next_version(
        before.subscription, _describe(config, effective, after, now)
    )
    if effective:
        after.price_id = effective.paid_price_id

    operator = before.operator
    return Decision(
        access=access_of(after.subscription, operator.assigned_tier, operator.suspended),
        notices=notices_about(config, snapshot, followed, effective, after, now),
        customer=after,
        correction=corrections.next_correction(config, followed, live, before, now),
        snapshot=snapshot,
        managed=followed,
        effective=effective,
        review_at=_review_at(snapshot, after, now),
    )


def portal_mode(decision: Decision) -> PortalMode:
    customer, live = decision.customer, decision.live
    if decision.access and decision.access.status == "suspended":
        return "cancel"
    if live is None or customer.subscription is None:
        return "pay_or_cancel"
    if customer.sellers_cancel_at and customer.sellers_cancel_at <= live.stripe.period_end:
        return "pay"  # a portal that can cancel can also take a cancellation back
    may_switch = customer.subscription.plan_changes == "portal" and live.payment.status == "active"
    if may_switch and customer.operator.assigned_tier is None:
        return "full"
    return "pay_or_cancel"


def is_unchanged(config: Config, customer: Customer, subscription: StripeSubscription) -> bool:
    """Whether a reconcile can skip reading this subscription's customer."""
    if customer.seen.get(subscription.id) == digest(config, subscription):
        return True
    # Free renewals are not read from Stripe, so their digests go out of date.
    before = managed.published_before(customer, subscription.id)
    if before is None or (before.status, before.price_micros) != ("active", 0):
        return False
    tiers = [managed.tier_of_price(config, item.price) for item in subscription.items]
    same_price = [item.price.id for item in subscription.items] == [customer.price_id]
    same_period = (subscription.status, subscription.period_end) == ("active", before.period_end)
    has_plans = subscription.schedule or subscription.cancel_at or before.cancel_at
    is_plain = before.plan_changes == "portal" and not (has_plans or subscription.collection_paused)
    return (
        same_price
        and same_period
        and is_plain
        and tiers == [before.tier]
        and before.tier in config.tiers
    )


def digest(config: Config, subscription: StripeSubscription) -> str:
    """Differs whenever a new look at the subscription could lead to another decision."""
    tiers = [managed.tier_of_price(config, item.price) for item in subscription.items]
    sold = [tier in config.tiers for tier in tiers]
    return hashlib.sha256(repr((subscription, tiers, sold)).encode()).hexdigest()[:16]


def _if_live(subscription: ManagedSubscription | None) -> ManagedSubscription | None:
    if subscription is None or subscription.stripe.ended:
        return None
    return subscription


def _remember(
    config: Config,
    snapshot: StripeSnapshot,
    followed: Sequence[ManagedSubscription],
    live: ManagedSubscription | None,
    before: Customer,
    now: datetime,
) -> Customer:
    after = before.model_copy(deep=True)
    unended = [each for each in followed if not each.stripe.ended]
    after.seen = {each.id: digest(config, each) for each in snapshot.subscriptions}
    after.settled = [each.stripe.id for each in followed if each.first_payment == "settled"]
    after.never_served = [
        each.stripe.id for each in followed if each.stripe.ended and each.first_payment == "failed"
    ]
    after.billable = before.billable or bool(after.settled)
    after.known_tiers = {each.stripe.id: each.tier for each in unended}
    after.dismissed_invoices = [
        invoice.id
        for each in unended
        for invoice in payments.changes_this_period(each.invoices)
        if invoice.status == "void" and invoice not in each.unpaid_upgrades
    ]
    after.served_before = _served_before(live, before)
    if not any(x.id == before.pending_upgrade and x.status == "open" for x in snapshot.invoices):
        after.pending_upgrade = None
    if live is None or not corrections.is_left_unscheduled(live, before, now):
        after.unscheduled_until = None
    if live and corrections.has_moved_to_quota(config, live, before):
        after.moved_to_quota = live.stripe.id
    after.sellers_cancel_at = _sellers_cancellation(live.stripe, before, now) if live else None
    return after


def _served_before(live: ManagedSubscription | None, customer: Customer) -> dict[str, ServedPlan]:
    """An upgrade from a price of 0 credits nothing, so its invoice does not name the old plan."""
    before = managed.published_before(customer, live.stripe.id) if live else None
    if live is None or before is None:
        return {}
    served = ServedPlan(tier=before.tier, price_id=customer.price_id)
    return {
        invoice.id: customer.served_before.get(invoice.id, served)
        for invoice in payments.changes_this_period(live.invoices)
        if invoice.status != "paid" and not invoice.credited
    }


def _sellers_cancellation(
    subscription: StripeSubscription, customer: Customer, now: datetime
) -> datetime | None:
    """Stripe does not say who cancelled. A customer can do so only in the portal."""
    if subscription.cancel_at is None:
        return None
    if subscription.schedule and subscription.schedule.cancels_at:
        return subscription.cancel_at
    if subscription.cancelled_by_api or subscription.cancel_at != subscription.period_end:
        return subscription.cancel_at
    before = managed.published_before(customer, subscription.id)
    if before and before.cancel_at == subscription.cancel_at:
        return customer.sellers_cancel_at  # it was judged when it was first seen
    opened, asked = customer.portal_opened_at, subscription.cancel_asked_at or now
    if opened and opened - _CLOCK_SKEW <= asked <= opened + _PORTAL_VISIT:
        return None
    return subscription.cancel_at


def _next_version(before: Subscription | None, after: Subscription | None) -> Subscription | None:
    if after is None:
        if before is None:
            return None
        # Stripe no longer shows it.
        after = Subscription(
            version=before.version,
            subscription_id=before.subscription_id,
            tier=before.tier,
            status="cancelled",
            price_micros=before.price_micros,
            origin=before.origin,
            started_at=before.started_at,
            period_end=before.period_end,
        )
    if before and after.model_dump() == before.model_dump():
        return before
    return after.model_copy(update={"version": after.version + 1})


def _describe(
    config: Config, effective: ManagedSubscription | None, customer: Customer, now: datetime
) -> Subscription | None:
    if effective is None:
        return None
    stripe, price = effective.stripe, effective.item.price
    price_micros = None
    if price.amount is not None and not effective.unpaid_upgrades:
        amount = price.amount * (effective.item.quantity or 1)
        price_micros = amount * currencies.micros_per_unit(config.billing.currency)
    cancel_at, next_tier, unpaid_tier, first = None, None, None, None
    if not stripe.ended:
        cancel_at = stripe.cancel_at or (stripe.schedule.cancels_at if stripe.schedule else None)
        next_tier = _next_tier(config, effective)
        if effective.unpaid_upgrades:
            unpaid_tier = managed.tier_of_price(config, price)
        first = corrections.new_billing_date(config, effective, customer, now)
    return Subscription(
        version=customer.subscription.version if customer.subscription else 0,
        subscription_id=stripe.id,
        tier=effective.tier,
        status=effective.payment.status,
        price_micros=price_micros,
        origin=stripe.origin,
        started_at=stripe.started_at,
        period_end=first or stripe.period_end,
        grace_until=effective.payment.grace_until,
        cancel_at=cancel_at,
        next_tier=next_tier,
        unpaid_tier=unpaid_tier,
        interval=price.interval,
        interval_count=price.interval_count,
        plan_changes=_plan_changes(effective, customer),
    )


def _next_tier(config: Config, live: ManagedSubscription) -> str | None:
    price = corrections.next_price(live)
    tier = managed.tier_of_price(config, price) if price else None
    return None if tier == live.tier else tier


def _plan_changes(effective: ManagedSubscription, customer: Customer) -> PlanChanges:
    stripe, schedule = effective.stripe, effective.stripe.schedule
    if stripe.ended:
        return "portal"
    sellers_plan = customer.sellers_cancel_at or (schedule and schedule.is_sellers_plan)
    if sellers_plan or stripe.collection_paused:
        return "none"
    if effective.unpaid_upgrades or effective.payment.written_off:
        return "none"
    # Stripe's portal cannot switch these, or would credit a year at once.
    plain = len(stripe.items) == 1 and effective.item.quantity == 1 and not stripe.on_terms
    if not plain or not effective.item.price.is_monthly or corrections.next_price(effective):
        return "api"
    return "portal"


def _review_at(snapshot: StripeSnapshot, customer: Customer, now: datetime) -> datetime | None:
    times = (payments.next_deadline(snapshot.invoices, now), customer.unscheduled_until)
    return min((time for time in times if time), default=None)
