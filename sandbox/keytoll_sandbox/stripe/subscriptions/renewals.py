"""The end of a billing period, and the end of Stripe's retries."""

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import collection, drafts
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import cancellation, schedules, terms


def end_period(
    account: Account,
    subscription: Json,
    paid: bool | None = None,
    pause: float = drafts.ADVANCE_SECONDS,
) -> Json | None:
    """Returns the draft, which is charged after `pause`. With `paid` None the card decides."""
    if subscription["ended_at"] or subscription["status"] == "incomplete":
        raise ApiError(f"A subscription that is {subscription['status']} does not renew.")
    started, boundary = terms.period(subscription)
    if subscription["cancel_at"] and subscription["cancel_at"] <= boundary:
        invoice = cancellation.end_as_planned(account, subscription, pause)
        return account.save(invoice | {"_paid": paid}) if invoice else None
    collection.drop_pending_change(account, subscription)
    if schedule := schedules.attached(account, subscription):
        schedules.advance(account, schedule, subscription, boundary)
    span = (boundary, terms.cycle(account, subscription, boundary)[1])
    terms.set_period(account, subscription, *span)
    if subscription["status"] == "trialing":
        subscription["status"] = "active"
    subscription["_billed"] = terms.priced(subscription["_items"])
    invoice = drafts.for_subscription(account, subscription, "subscription_cycle")
    # An invoice's own period looks back. The period being paid for is on its lines.
    invoice.update(period_start=started, period_end=boundary, _paid=paid)
    share = terms.share_left(account, subscription, boundary)
    drafts.charge_period(account, invoice, subscription["_items"], span, share)
    drafts.set_auto_advance(account, invoice, subscription["status"] != "unpaid", pause)
    account.update(subscription, terms.UPDATED)
    return drafts.publish(account, invoice)


def give_up(account: Account, subscription: Json, status: str) -> None:
    if subscription["status"] not in ("past_due", "unpaid"):
        raise ApiError(f"Nothing is being retried: the subscription is {subscription['status']}.")
    for invoice in account.all("invoice", subscription=subscription["id"], status="open"):
        if invoice["auto_advance"]:
            invoice.update(attempt_count=invoice["attempt_count"] + 1, next_payment_attempt=None)
            account.save(invoice, "invoice.payment_failed")
    if status == "canceled":
        cancellation.cancel(account, subscription, reason="payment_failed")
        return
    collection.stop_collecting(account, subscription)
    subscription["status"] = "unpaid"
    account.update(subscription, terms.UPDATED)
