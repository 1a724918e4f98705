"""How a subscription's status follows what happens to its invoices.

Only its most recent invoice counts, however many older ones are open.
"""

from collections.abc import Iterator

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.store import Json, subscription_of
from keytoll_sandbox.stripe.subscriptions import terms


def after_payment(account: Account, invoice: Json) -> None:
    subscription = _live_subscription(account, invoice)
    if not subscription:
        return
    update = _take_pending_update(subscription, invoice)
    if update:
        terms.apply_update(account, subscription, update)
    _activate_if_latest(account, subscription, invoice)
    if update:
        account.save(subscription, "customer.subscription.pending_update_applied")


def after_write_off(account: Account, invoice: Json) -> None:
    """For the status, an uncollectible invoice is as good as a paid one."""
    subscription = _live_subscription(account, invoice)
    if subscription:
        _activate_if_latest(account, subscription, invoice)


def after_missed_payment(account: Account, invoice: Json) -> None:
    subscription = _live_subscription(account, invoice)
    if not subscription or subscription["status"] != "active":
        return
    if invoice is next(_finalized(account, subscription), None):
        subscription["status"] = "past_due"
        account.update(subscription, terms.UPDATED)


def after_void(account: Account, invoice: Json) -> None:
    subscription = _live_subscription(account, invoice)
    if not subscription:
        return
    was_latest = invoice is next(_finalized(account, subscription, including=invoice), None)
    if _take_pending_update(subscription, invoice):
        account.update(subscription, terms.UPDATED)
        account.save(subscription, "customer.subscription.pending_update_expired")
    elif subscription["status"] == "incomplete":
        subscription.update(status="incomplete_expired", ended_at=now())
        terms.clear_timers(account, subscription)
    elif subscription["status"] != "trialing" and was_latest:
        subscription["status"] = _status_by_earlier_invoices(account, subscription)
    account.update(subscription, terms.UPDATED)


def _activate_if_latest(account: Account, subscription: Json, invoice: Json) -> None:
    # A later draft counts too: an `unpaid` subscription stays so until its last draft is paid.
    not_void = (each for each in _counted(account, subscription) if each["status"] != "void")
    if subscription["status"] != "trialing" and invoice is next(not_void, None):
        subscription["status"] = "active"
        # While it was incomplete, its period may have ended without a renewal.
        terms.set_boundary_timer(account, subscription)
    account.update(subscription, terms.UPDATED)


def _status_by_earlier_invoices(account: Account, subscription: Json) -> str:
    for invoice in _finalized(account, subscription):
        if invoice["status"] in ("paid", "uncollectible"):
            return "active"
        if invoice.get("_retries_exhausted"):
            return "unpaid"
        if invoice["due_date"] and invoice["due_date"] <= now():
            return "past_due"
    return "active"


def _finalized(
    account: Account, subscription: Json, including: Json | None = None
) -> Iterator[Json]:
    for invoice in _counted(account, subscription):
        if invoice is including or invoice["status"] not in ("draft", "void"):
            yield invoice


def _counted(account: Account, subscription: Json) -> Iterator[Json]:
    """The invoices that can affect the status, newest first."""
    for invoice in account.store.search("invoice", subscription=subscription["id"]):
        if invoice["billing_reason"] == "manual":
            continue
        # Set for a pending update, and for a bank debit that is voided if it bounces.
        if invoice.get("_spares_status") and invoice["status"] != "paid":
            continue
        if invoice.get("_pause_behavior") and invoice["status"] not in ("open", "paid"):
            continue
        yield invoice


def _live_subscription(account: Account, invoice: Json) -> Json | None:
    subscription = account.store.load("subscription", subscription_of(invoice) or "")
    if subscription and subscription["ended_at"]:
        return None
    return subscription


def _take_pending_update(subscription: Json, invoice: Json) -> Json | None:
    update: Json | None = subscription.get("_pending")
    if not update or update["invoice"] != invoice["id"]:
        return None
    subscription.update(pending_update=None, _pending=None)
    return update
