"""Finalizing, charging and voiding invoices, and what each does to the subscription."""

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import drafts
from keytoll_sandbox.stripe.payments import cards
from keytoll_sandbox.stripe.store import Json, subscription_of
from keytoll_sandbox.stripe.subscriptions import terms
from keytoll_sandbox.stripe.subscriptions.periods import DAY

LAPSE_SECONDS = 23 * 3600
_MINIMUM_CHARGE = 50


def finalize(account: Account, invoice: Json) -> None:
    """What is too small to charge, or is a credit, moves to the customer's balance."""
    drafts.require_draft(invoice)
    customer = account.get("customer", invoice["customer"], "customer")
    drafts.add_up(account, invoice)
    owed = invoice["total"] + customer["balance"]
    due = owed if owed >= _MINIMUM_CHARGE else 0
    invoice.update(
        status="open",
        amount_due=due,
        amount_remaining=due,
        ending_balance=owed - due,
        number=f"{customer['invoice_prefix']}-{customer['next_invoice_sequence']:04}",
        hosted_invoice_url=f"/invoice/{invoice['id']}",
        effective_at=now(),
        automatically_finalizes_at=None,
    )
    invoice["status_transitions"]["finalized_at"] = now()
    customer["next_invoice_sequence"] += 1
    account.save(customer)
    customer["balance"] = owed - due
    account.update(customer, "customer.updated")
    account.update(invoice, "invoice.updated")
    account.save(invoice, "invoice.finalized")
    if not due:
        mark_paid(account, invoice)


def payment_method(account: Account, invoice: Json) -> Json | None:
    """The invoice's, else its subscription's, else the customer's default: never just any card."""
    subscription = _subscription(account, invoice) or {}
    customer = account.store.load("customer", invoice["customer"]) or {}
    for holder in (invoice, subscription, customer["invoice_settings"]):
        if identifier := holder.get("default_payment_method"):
            method = account.get("payment_method", identifier)
            if method["customer"]:
                return method
    return None


def no_payment_method() -> ApiError:
    return ApiError(
        "This customer has no attached payment source or default payment method.",
        code="resource_missing",
    )


def collect(
    account: Account, invoice: Json, method: Json | None = None, *, holder_present: bool = False
) -> ApiError | None:
    """Finalizes a draft and tries to charge it. Returns the reason if that failed."""
    if invoice["status"] == "draft":
        finalize(account, invoice)
    if invoice["status"] != "open":
        return None
    method = method or payment_method(account, invoice)
    refusal = cards.refusal_to_charge(method, holder_present) if method else no_payment_method()
    record_attempt(account, invoice, refusal)
    return refusal


def record_attempt(account: Account, invoice: Json, refusal: ApiError | None) -> None:
    # Only the first attempt and Stripe's own retries count, not later ones by hand.
    invoice.update(attempted=True, attempt_count=max(invoice["attempt_count"], 1))
    if refusal is None:
        mark_paid(account, invoice)
        return
    account.clear_timer("advance", invoice)
    invoice["next_payment_attempt"] = now() + 3 * DAY if invoice["auto_advance"] else None
    account.update(invoice, "invoice.updated")
    account.save(invoice, "invoice.payment_failed")
    if refusal.fields.get("code") == "authentication_required":
        account.save(invoice, "invoice.payment_action_required")
    subscription = _subscription(account, invoice)
    if subscription and subscription["status"] == "active" and _decides(account, invoice):
        subscription["status"] = "past_due"
        account.update(subscription, terms.UPDATED)


def advance(account: Account, invoice: Json) -> None:
    """Stripe's own first attempt, whose outcome a forced renewal may have fixed."""
    if not invoice["auto_advance"] or invoice["attempted"]:
        return
    if invoice["status"] == "draft":
        finalize(account, invoice)
    if invoice.get("_paid") is None:
        collect(account, invoice)
    elif invoice["status"] == "open":
        refusal = None if invoice["_paid"] else cards.decline("generic_decline")
        record_attempt(account, invoice, refusal)


def mark_paid(account: Account, invoice: Json, *, out_of_band: bool = False) -> None:
    invoice.update(attempted=True, amount_paid=invoice["amount_due"], amount_remaining=0)
    _close(account, invoice, "paid", "paid_at")
    account.save(invoice, "invoice.paid", *([] if out_of_band else ["invoice.payment_succeeded"]))
    subscription = _subscription(account, invoice)
    if not subscription or subscription["ended_at"]:
        return
    change = _take_pending_change(subscription, invoice)
    if change:
        terms.apply_change(account, subscription, change)
    if subscription["status"] != "trialing" and _decides(account, invoice):
        subscription["status"] = "active"
    account.update(subscription, terms.UPDATED)
    if change:
        account.save(subscription, "customer.subscription.pending_update_applied")


def void(account: Account, invoice: Json) -> None:
    """Its items stay on it, so they are never billed. The balance that it used comes back."""
    _close(account, invoice, "void", "voided_at")
    account.save(invoice, "invoice.voided")
    customer = account.store.load("customer", invoice["customer"]) or {}
    customer["balance"] += invoice["starting_balance"] - invoice["ending_balance"]
    account.update(customer, "customer.updated")
    subscription = _subscription(account, invoice)
    if not subscription or subscription["ended_at"]:
        return
    if _take_pending_change(subscription, invoice):
        account.update(subscription, terms.UPDATED)
        account.save(subscription, "customer.subscription.pending_update_expired")
    elif subscription["status"] == "incomplete":
        subscription.update(status="incomplete_expired", ended_at=now())
        account.clear_timer("renew", subscription)
        account.clear_timer("cancel", subscription)
    elif subscription["status"] in ("past_due", "unpaid"):
        deciding = _deciding_invoice(account, subscription["id"])
        if deciding is None or deciding["status"] == "paid":
            subscription["status"] = "active"
    account.update(subscription, terms.UPDATED)


def lapse(account: Account, invoice: Json) -> None:
    """A first payment, or the payment for a pending update, has not come in time."""
    if invoice["status"] == "open":
        void(account, invoice)


def drop_pending_change(account: Account, subscription: Json) -> None:
    if subscription["pending_update"]:
        void(account, account.get("invoice", subscription["_pending"]["invoice"]))


def stop_collecting(account: Account, subscription: Json) -> None:
    for invoice in account.all("invoice", subscription=subscription["id"]):
        if invoice["status"] in ("draft", "open"):
            drafts.set_auto_advance(account, invoice, False)
            account.update(invoice, "invoice.updated")


def _close(account: Account, invoice: Json, status: str, stamp: str) -> None:
    invoice["status"] = status
    invoice["status_transitions"][stamp] = now()
    drafts.set_auto_advance(account, invoice, False)
    account.clear_timer("lapse", invoice)
    account.update(invoice, "invoice.updated")


def _subscription(account: Account, invoice: Json) -> Json | None:
    identifier = subscription_of(invoice)
    return account.get("subscription", identifier) if identifier else None


def _take_pending_change(subscription: Json, invoice: Json) -> Json | None:
    change: Json | None = subscription.get("_pending")
    if not change or change["invoice"] != invoice["id"]:
        return None
    subscription.update(pending_update=None, _pending=None)
    return change


def _decides(account: Account, invoice: Json) -> bool:
    return _deciding_invoice(account, subscription_of(invoice)) is invoice


def _deciding_invoice(account: Account, subscription: str | None) -> Json | None:
    """A subscription's status follows its most recent invoice, whatever older ones are open."""
    for invoice in account.store.search("invoice", subscription=subscription):
        spared = invoice["status"] == "open" and invoice.get("_spares_status")
        if (
            invoice["status"] in ("open", "paid")
            and not spared
            and invoice["billing_reason"] != "manual"
        ):
            return invoice
    return None
