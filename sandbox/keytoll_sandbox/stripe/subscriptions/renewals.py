"""Boundaries, where a billing period or a schedule's phase ends, and the end of retries."""

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import discounts, drafts, lifecycle
from keytoll_sandbox.stripe.invoices import items as invoice_items
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import cancellation, phases, pricing, schedules, terms


def force_renewal(
    account: Account, subscription: Json, paid: bool | None, wait: float
) -> Json | None:
    """Crosses the next boundary now. With `paid` None the payment method decides."""
    if subscription["ended_at"] or subscription["status"] == "incomplete":
        raise ApiError(f"A subscription that is {subscription['status']} does not renew.")
    schedule = terms.schedule_of(account, subscription)
    only_releases = schedule and not schedules.has_next_phase(schedule)
    if only_releases and terms.next_boundary(account, subscription) < terms.period(subscription)[1]:
        invoice = cross_boundary(account, subscription, wait)
    if not subscription["ended_at"]:
        invoice = cross_boundary(account, subscription, wait)
    if invoice:
        invoice["_paid"] = paid
        account.save(invoice)
    return invoice


def cross_boundary(account: Account, subscription: Json, wait: float | None = None) -> Json | None:
    """Returns the draft, if the boundary brings one. It is collected after `wait` seconds."""
    if subscription["status"] == "incomplete":
        return None
    boundary = terms.next_boundary(account, subscription)
    started, period_end = terms.period(subscription)
    if subscription["cancel_at"] and subscription["cancel_at"] <= boundary:
        return cancellation.end_as_planned(account, subscription, wait)
    lifecycle.discard_pending_update(account, subscription)
    subscription["_last_boundary"] = boundary
    _end_what_has_expired(account, subscription, boundary)
    restarts, invoices_now = _follow_schedule(account, subscription, boundary)
    invoice = None
    if restarts:
        terms.reset_anchor(account, subscription, boundary)
    elif boundary == period_end:
        end = terms.cycle(account, subscription, boundary)[1]
        terms.set_period(account, subscription, boundary, end)
    if boundary == period_end:
        invoice = _bill_period(account, subscription, "subscription_cycle")
        # An invoice's own period looks back. The period being paid for is on its lines.
        invoice.update(period_start=started, period_end=boundary)
    elif restarts:
        invoice = _bill_period(account, subscription, "subscription_update")
    elif invoices_now:
        invoice = drafts.for_subscription(account, subscription, "subscription_update", boundary)
    terms.set_boundary_timer(account, subscription)
    account.update(subscription, terms.UPDATED)
    if invoice:
        advances = subscription["status"] != "unpaid" and not drafts.is_kept_as_draft(invoice)
        drafts.set_auto_advance(account, invoice, advances, wait)
        drafts.create(account, invoice)
    return invoice


def give_up(account: Account, subscription: Json, status: str) -> None:
    """The last retry has failed, and the subscription becomes `unpaid` or `canceled`."""
    if subscription["status"] not in ("past_due", "unpaid"):
        raise ApiError(f"Nothing is being retried: the subscription is {subscription['status']}.")
    for invoice in account.all("invoice", subscription=subscription["id"], status="open"):
        retried = invoice["auto_advance"] and invoice["collection_method"] != "send_invoice"
        if retried and not invoice.get("_processing"):
            invoice["attempt_count"] += 1
            invoice.update(next_payment_attempt=None, _retries_exhausted=True)
            account.save(invoice, "invoice.payment_failed")
    if status == "canceled":
        cancellation.cancel(account, subscription, reason="payment_failed")
        return
    lifecycle.stop_collecting(account, subscription)
    subscription["status"] = "unpaid"
    account.update(subscription, terms.UPDATED)


def _follow_schedule(account: Account, subscription: Json, boundary: int) -> tuple[bool, bool]:
    """Returns whether a new billing cycle starts, and whether prorations are invoiced at once."""
    schedule = terms.schedule_of(account, subscription)
    if not schedule or boundary < schedule["current_phase"]["end_date"]:
        return False, False
    if not schedules.has_next_phase(schedule):
        schedules.release(account, schedule)
        return False, False
    before = dict(subscription)
    phase = schedules.enter_next_phase(account, schedule, subscription)
    intervals = [terms.recurrence(account, each["_items"]) for each in (before, subscription)]
    restarts = (
        phases.setting(schedule, phase, "billing_cycle_anchor") == "phase_start"
        or intervals[0] != intervals[1]
    )
    prorates = phase["proration_behavior"] != "none" and subscription["status"] != "trialing"
    if prorates and restarts:
        pricing.credit_unused_time(account, before, before["_items"], boundary)
    elif prorates:
        pricing.prorate(account, before, subscription, boundary)
    # The last phase of a schedule made by the portal lasts one second.
    if phase["end_date"] <= boundary + 1 and schedule["end_behavior"] == "release":
        schedules.release(account, schedule)
    owed = invoice_items.pending(account, subscription["customer"], subscription["id"])
    return restarts, phase["proration_behavior"] == "always_invoice" and bool(owed)


def _bill_period(account: Account, subscription: Json, reason: str) -> Json:
    if subscription["status"] == "trialing":
        subscription["status"] = "active"
    span = terms.period(subscription)
    invoice = drafts.for_subscription(account, subscription, reason, span[0])
    share = terms.share_left(account, subscription, span[0])
    pricing.charge_period(account, invoice, subscription, span, share)
    return invoice


def _end_what_has_expired(account: Account, subscription: Json, boundary: int) -> None:
    pause = subscription["pause_collection"]
    if pause and pause["resumes_at"] and pause["resumes_at"] <= boundary:
        terms.resume_collection(account, subscription)
    for holder in (subscription, *subscription["_items"]):
        holder["discounts"] = discounts.in_force(account, holder["discounts"], boundary)
