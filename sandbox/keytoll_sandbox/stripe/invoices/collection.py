"""Attempts to get an invoice paid."""

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.clock import DAY, now
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import (
    lifecycle,
)
from keytoll_sandbox.stripe.payments import bank_accounts, cards, charges
from keytoll_sandbox.stripe.store import Json, subscription_of
from keytoll_sandbox.stripe.subscriptions import status


def default_payment_method(account: Account, invoice: Json) -> Json | None:
    """The invoice's, else its subscription's, else the customer's default: never just any card."""
    subscription = account.store.load("subscription", subscription_of(invoice) or "") or {}
    customer = account.store.load("customer", invoice["customer"]) or {}
    for holder in (invoice, subscription, customer["invoice_settings"]):
        if holder.get("default_payment_method"):
            method = account.get("payment_method", holder["default_payment_method"])
            if method["customer"]:
                return method
    return None


def collect(
    account: Account, invoice: Json, method: Json | None = None, *, on_session: bool = False
) -> ApiError | None:
    """Tries to charge a finalized invoice, and returns the error if that failed.

    `on_session` means that the cardholder is on one of Stripe's pages, and can authenticate.
    """
    if invoice["status"] not in ("open", "uncollectible"):
        return None
    method = method or default_payment_method(account, invoice)
    if method and bank_accounts.is_bank_account(method):
        _start_processing(account, invoice, method)
        return None
    if method:
        error = cards.charge_error(method, on_session)
    else:
        error = ApiError(
            "This customer has no attached payment source or default payment method.",
            code="resource_missing",
        )
    _attempt(account, invoice, method, error)
    return error


def advance(account: Account, invoice: Json) -> None:
    """What Stripe does by itself with a new invoice. A forced renewal can fix the outcome."""
    if not invoice["auto_advance"] or invoice["attempted"]:
        return
    if invoice["status"] == "draft":
        lifecycle.finalize(account, invoice)
    if invoice["status"] != "open":
        return
    paid = invoice.get("_paid")  # Set by the `renew` control.
    if invoice["collection_method"] == "send_invoice" and not paid:
        lifecycle.send(account, invoice)
    else:
        _collect_with_outcome(account, invoice, paid)


def retry(account: Account, invoice: Json, paid: bool | None) -> None:
    """One of Stripe's automatic retries. With `paid` None the payment method decides."""
    lifecycle.require_open(invoice)
    if invoice["collection_method"] == "send_invoice":
        raise ApiError("Stripe does not retry an invoice that it sends.")
    invoice["attempt_count"] += 1
    _collect_with_outcome(account, invoice, paid)


def settle(account: Account, invoice: Json, paid: bool) -> None:
    """A bank debit arrives or bounces."""
    if not invoice.get("_processing"):
        raise ApiError("No payment of this invoice is processing.")
    invoice["_processing"] = False
    error = None
    if not paid:
        error = bank_accounts.bounce()
    charges.finish(account, invoice, error)
    _record_outcome(account, invoice, error)
    is_first = invoice["billing_reason"] == "subscription_create" and not invoice["due_date"]
    if error and (is_first or invoice.get("_spares_status")):
        lifecycle.void(account, invoice)


def _collect_with_outcome(account: Account, invoice: Json, paid: bool | None) -> None:
    if paid is None:
        collect(account, invoice)
        return
    error = None
    if not paid:
        error = cards.decline("generic_decline")
    _attempt(account, invoice, default_payment_method(account, invoice), error)


def _start_processing(account: Account, invoice: Json, method: Json) -> None:
    _count_attempt(account, invoice)
    invoice.update(next_payment_attempt=None, _processing=True)
    charges.start(account, invoice, method)
    account.update(invoice, "invoice.updated")


def _attempt(account: Account, invoice: Json, method: Json | None, error: ApiError | None) -> None:
    _count_attempt(account, invoice)
    if method or not error:
        charges.start(account, invoice, method)
        charges.finish(account, invoice, error)
    _record_outcome(account, invoice, error)


def _count_attempt(account: Account, invoice: Json) -> None:
    # Only the first attempt and Stripe's own retries count, not later ones by hand.
    invoice.update(attempted=True, attempt_count=max(invoice["attempt_count"], 1))
    account.clear_timer("advance", invoice)


def _record_outcome(account: Account, invoice: Json, error: ApiError | None) -> None:
    if error is None:
        lifecycle.mark_paid(account, invoice)
        return
    automatic = invoice["collection_method"] == "charge_automatically"
    invoice["next_payment_attempt"] = None
    if automatic and invoice["auto_advance"]:
        invoice["next_payment_attempt"] = now() + 3 * DAY
    account.update(invoice, "invoice.updated")
    account.save(invoice, "invoice.payment_failed")
    if error.fields.get("code") == "authentication_required":
        account.save(invoice, "invoice.payment_action_required")
    if automatic and invoice["status"] == "open":
        status.after_missed_payment(account, invoice)
