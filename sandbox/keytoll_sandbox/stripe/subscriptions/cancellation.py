"""The end of a subscription, and what becomes of its pending items and open invoices."""

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.invoices import drafts, items, lifecycle
from keytoll_sandbox.stripe.store import Json, subscription_of
from keytoll_sandbox.stripe.subscriptions import pricing, terms


def cancel(
    account: Account,
    subscription: Json,
    *,
    invoice_now: bool = False,
    prorate: bool = False,
    reason: str = "cancellation_requested",
) -> None:
    if subscription["status"] == "incomplete":
        lifecycle.void(account, account.get("invoice", subscription["latest_invoice"]))
        return
    if prorate and subscription["status"] != "trialing":
        pricing.credit_unused_time(
            account, subscription, subscription["_items"], terms.clock(subscription)
        )
    if not prorate and not invoice_now:
        for item in _prorations(account, subscription):
            account.delete(item, "invoiceitem.deleted")
    subscription.update(cancel_at=None, cancel_at_period_end=False, canceled_at=now())
    subscription["cancellation_details"]["reason"] = reason
    _end(account, subscription, invoice_now, None)


def end_as_planned(account: Account, subscription: Json, wait: float | None = None) -> Json | None:
    """Only prorations bring a closing invoice. Other pending items alone stay on the customer."""
    return _end(account, subscription, bool(_prorations(account, subscription)), wait)


def _end(account: Account, subscription: Json, closing: bool, wait: float | None) -> Json | None:
    lifecycle.discard_pending_update(account, subscription)
    lifecycle.stop_collecting(account, subscription)
    terms.clear_timers(account, subscription)
    subscription.update(status="canceled", ended_at=now())
    if subscription["schedule"]:
        schedule = account.get("subscription_schedule", subscription["schedule"])
        ran_out = schedule["end_behavior"] == "cancel" and subscription["cancel_at"]
        status = "completed" if ran_out else "canceled"
        schedule.update({"status": status, f"{status}_at": now(), "current_phase": None})
        account.save(schedule, f"subscription_schedule.{status}")
    invoice = None
    if closing and items.pending(account, subscription["customer"], subscription["id"]):
        invoice = drafts.for_subscription(
            account, subscription, "subscription_cycle", terms.clock(subscription)
        )
        drafts.set_auto_advance(account, invoice, not drafts.is_kept_as_draft(invoice), wait)
        drafts.create(account, invoice)
    account.save(subscription, "customer.subscription.deleted")
    return invoice


def _prorations(account: Account, subscription: Json) -> list[Json]:
    return [
        item
        for item in items.pending(account, subscription["customer"])
        if item["proration"] and subscription_of(item) == subscription["id"]
    ]
