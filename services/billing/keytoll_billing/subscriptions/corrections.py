"""What must change in Stripe so that a subscription follows Keytoll's rules. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from keytoll_billing import months
from keytoll_billing.customers.records import Customer
from keytoll_billing.stripe_api.models import PlannedChange, Price
from keytoll_billing.subscriptions import payments
from keytoll_billing.subscriptions.managed import (
    ManagedSubscription,
    fee_of,
    published_before,
    tier_of_price,
)
from keytoll_chassis.config import Config


@dataclass(frozen=True)
class Cancel:
    """Its first payment failed, and it would stand in the way of a new purchase."""

    ACTION = "cancel after a failed first payment"
    subscription: ManagedSubscription


@dataclass(frozen=True)
class RestorePrice:
    """An upgrade's invoice was voided, and the next renewal would charge the dearer price."""

    ACTION = "put back the price from before a voided upgrade"
    subscription: ManagedSubscription
    price_id: str


@dataclass(frozen=True)
class DropProrations:
    """Putting the price back made them, and they would credit time that nobody paid for."""

    ACTION = "delete the pending prorations of a voided upgrade"
    subscription: ManagedSubscription
    item_id: str


@dataclass(frozen=True)
class UndoSwitch:
    """Go back to this price as of that moment, which reverses what was credited and charged."""

    ACTION = "defer a downgrade, or undo a change made on an unpaid upgrade"
    subscription: ManagedSubscription
    price_id: str
    as_of: datetime
    deferred: bool = True  # the present price is then scheduled for the period's end


@dataclass(frozen=True)
class Reschedule:
    """Replace its schedule with this change, or with none."""

    ACTION = "schedule a downgrade or a new billing date"
    subscription: ManagedSubscription
    change: PlannedChange | None


@dataclass(frozen=True)
class DropPlans:
    """An upgrade has been paid, which takes back a planned downgrade or cancellation."""

    ACTION = "take back a planned downgrade or cancellation"
    subscription: ManagedSubscription


@dataclass(frozen=True)
class CollectDraft:
    """Stripe never collects a renewal that it drafted while the subscription was `unpaid`."""

    ACTION = "have a drafted renewal collected"
    subscription: ManagedSubscription
    invoice_id: str


Correction = (
    Cancel | RestorePrice | DropProrations | UndoSwitch | Reschedule | DropPlans | CollectDraft
)


def next_correction(
    config: Config,
    managed: Sequence[ManagedSubscription],
    live: ManagedSubscription | None,
    customer: Customer,
    now: datetime,
) -> Correction | None:
    """One at a time, as each changes what the next is judged on."""
    for each in managed:
        if each.first_payment == "failed" and not each.stripe.ended and each.stripe.account_id:
            return Cancel(each)
    if live is None:
        return None
    if live.stripe.restored_item_id:
        return DropProrations(live, live.stripe.restored_item_id)
    return (
        _undo_changes_after_unpaid_upgrade(live)
        or _restore_price(live)
        or _undo_downgrade(config, live, customer)
        or _drop_plans(live, customer)
        or _collect_draft(live, customer)
        or _reschedule(config, live, customer, now)
    )


def new_billing_date(
    config: Config, live: ManagedSubscription, customer: Customer, now: datetime
) -> datetime | None:
    """The next 1st, for a subscription on a monthly quota that renews on another day."""
    stripe = live.stripe
    if not (stripe.account_id or has_moved_to_quota(config, live, customer)):
        return None  # an imported subscription keeps the date that it came with
    if not _has_monthly_quota(config, live.tier) or not live.item.price.is_monthly:
        return None
    if stripe.period_end == months.start_of_month(stripe.period_end):
        return None
    paid_up = stripe.status == live.payment.status == "active" and not live.unpaid_upgrades
    sellers_terms = stripe.on_terms or stripe.collection_paused
    if not paid_up or sellers_terms or stripe.cancel_at:
        return None
    if stripe.schedule and stripe.schedule.is_sellers_plan:
        return None
    return months.start_of_next_month(max(now, stripe.period_start))


def has_moved_to_quota(config: Config, live: ManagedSubscription, customer: Customer) -> bool:
    if customer.moved_to_quota == live.stripe.id:
        return True
    before = published_before(customer, live.stripe.id)
    return bool(before and before.tier != live.tier and _has_monthly_quota(config, live.tier))


def downgrade_to(
    config: Config, live: ManagedSubscription, customer: Customer, price_id: str, now: datetime
) -> PlannedChange:
    first = new_billing_date(config, live, customer, now)
    return PlannedChange("downgrade", first or live.stripe.period_end, price_id, first is not None)


def next_price(live: ManagedSubscription) -> Price | None:
    """The price that a schedule puts in the place of the present one."""
    schedule = live.stripe.schedule
    if schedule is None or schedule.next_phase is None or schedule.purpose == "anchor":
        return None
    others = {item.price.id for item in live.stripe.items if item != live.item}
    candidates = [price for price in schedule.next_phase.prices if price.id not in others]
    return candidates[0] if candidates else None


def _undo_changes_after_unpaid_upgrade(live: ManagedSubscription) -> UndoSwitch | None:
    """Such a change was credited with time that nobody has paid for."""
    if not live.unpaid_upgrades or live.item.price.id in live.unpaid_upgrades[0].charged:
        return None
    upgrade = live.unpaid_upgrades[0]
    changes = payments.changes_this_period(live.invoices)
    later = [each for each in changes[: changes.index(upgrade)] if each.status != "void"]
    if not later or any(each.starts_period for each in later):
        return None
    first = later[-1]
    price = next((each for each in first.credited if each.id in upgrade.charged), None)
    if price is None or first.prorated_at is None:
        return None
    if upgrade.status == "void":
        return UndoSwitch(live, price.id, first.prorated_at, deferred=False)
    if _costs_less(live.item.price, price):
        return UndoSwitch(live, price.id, first.prorated_at)
    return None  # a further upgrade counts once the first is paid


def _costs_less(price: Price, other: Price) -> bool:
    return (price.amount or 0) < (other.amount or 0)


def _restore_price(live: ManagedSubscription) -> RestorePrice | None:
    all_void = all(invoice.status == "void" for invoice in live.unpaid_upgrades)
    if all_void and live.paid_price_id not in (None, live.item.price.id):
        return RestorePrice(live, str(live.paid_price_id))
    return None


def _undo_downgrade(
    config: Config, live: ManagedSubscription, customer: Customer
) -> UndoSwitch | None:
    """Stripe's portal downgrades at once between products, whatever its configuration says.

    Its credit would let a day of a high tier buy that tier's quota for the month.
    """
    before = published_before(customer, live.stripe.id)
    if before is None or customer.price_id in (None, live.item.price.id) or live.unpaid_upgrades:
        return None
    changes = [x for x in payments.changes_this_period(live.invoices) if x.status != "void"]
    if not changes or (live.item.price.amount and live.item.price.id not in changes[0].charged):
        return None  # the present price came with no invoice, which is how a seller does it
    for invoice in changes:
        served = next((each for each in invoice.credited if each.id == customer.price_id), None)
        if served is None:
            if customer.price_id in invoice.charged:
                return None
            continue
        cheaper = fee_of(config, live.tier, live.item.price) < fee_of(config, before.tier, served)
        was_credited = _costs_less(live.item.price, served)
        if cheaper and was_credited and invoice.prorated_at and not invoice.starts_period:
            return UndoSwitch(live, served.id, invoice.prorated_at)
        return None
    return None


def _drop_plans(live: ManagedSubscription, customer: Customer) -> DropPlans | None:
    paid = any(x.id == customer.pending_upgrade and x.status == "paid" for x in live.invoices)
    schedule = live.stripe.schedule
    has_downgrade = schedule is not None and schedule.purpose == "downgrade"
    has_cancelled = live.stripe.cancel_at not in (None, customer.sellers_cancel_at)
    if paid and (has_downgrade or has_cancelled):
        return DropPlans(live)
    return None


def _collect_draft(live: ManagedSubscription, customer: Customer) -> CollectDraft | None:
    before = published_before(customer, live.stripe.id)
    if before is None or before.status != "unpaid":
        return None
    if any(invoice.is_renewal and invoice.status == "open" for invoice in live.invoices):
        return None  # the old debt comes first
    renewal = live.latest_renewal
    if renewal is None or live.stripe.collection_paused:
        return None
    if renewal.status == "draft" and not renewal.collecting:
        return CollectDraft(live, renewal.id)
    return None


def _reschedule(
    config: Config, live: ManagedSubscription, customer: Customer, now: datetime
) -> Reschedule | None:
    stripe, schedule = live.stripe, live.stripe.schedule
    if stripe.cancel_at or (schedule and schedule.is_sellers_plan):
        return None
    wanted = _wanted_change(config, live, customer, now)
    if stripe.deferred_price_id:
        return Reschedule(live, wanted)
    if wanted is None:
        # A schedule whose work is done would lock the portal.
        return Reschedule(live, None) if schedule and schedule.purpose else None
    return None if is_scheduled(live, wanted) else Reschedule(live, wanted)


def is_scheduled(live: ManagedSubscription, change: PlannedChange) -> bool:
    """Also false if an item, the card or a coupon has changed since, which it would undo."""
    schedule = live.stripe.schedule
    if schedule is None or schedule.next_phase is None or schedule.purpose != change.purpose:
        return False
    if schedule.settings_digest != live.stripe.settings_digest:
        return False
    phase = schedule.next_phase
    expected = {item.price.id: item.quantity for item in live.stripe.items if item != live.item}
    expected[change.price_id] = live.item.quantity
    planned = dict(zip((price.id for price in phase.prices), phase.quantities, strict=True))
    same_time = (phase.starts_at, phase.resets_anchor) == (change.at, change.resets_anchor)
    return same_time and planned == expected


def _wanted_change(
    config: Config, live: ManagedSubscription, customer: Customer, now: datetime
) -> PlannedChange | None:
    if live.stripe.deferred_price_id:
        return downgrade_to(config, live, customer, live.stripe.deferred_price_id, now)
    planned = next_price(live)
    if planned:
        tier = tier_of_price(config, planned) or ""
        if fee_of(config, tier, planned) < fee_of(config, live.tier, live.item.price):
            return downgrade_to(config, live, customer, planned.id, now)
    first = new_billing_date(config, live, customer, now)
    if first is None or is_left_unscheduled(live, customer, now):
        return None
    return PlannedChange("anchor", first, live.item.price.id, resets_anchor=True)


def is_left_unscheduled(live: ManagedSubscription, customer: Customer, now: datetime) -> bool:
    until = customer.unscheduled_until
    return until is not None and now < until and live.item.price.id == customer.price_id


def _has_monthly_quota(config: Config, tier: str) -> bool:
    return tier in config.tiers and config.tiers[tier].monthly_calls is not None
