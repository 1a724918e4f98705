"""An invoice's way from draft to open, and on to paid, void or uncollectible."""

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import balances, currencies, discounts, drafts, totals
from keytoll_sandbox.stripe.payments import bank_accounts, charges
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import status

# How long Stripe waits for a first payment, or for the payment of a pending update.
PAYMENT_WINDOW = 23 * 3600


def finalize(account: Account, invoice: Json) -> None:
    drafts.require_draft(invoice)
    customer = account.get("customer", invoice["customer"], "customer")
    totals.add_up(account, invoice)
    due = currencies.chargeable(invoice["total"] + customer["balance"], invoice["currency"])
    issue(account, invoice, customer, due)
    _move_rest_to_balance(account, invoice, customer)
    account.update(invoice, "invoice.updated")
    account.save(invoice, "invoice.finalized")
    discounts.end_single_use(account, invoice)
    if invoice.get("_pause_behavior") == "void":
        void(account, invoice)
    elif not due:
        mark_paid(account, invoice)
    elif invoice.get("_pause_behavior") == "mark_uncollectible":
        mark_uncollectible(account, invoice, "subscription_paused")
    elif invoice["due_date"]:
        account.set_timer("overdue", invoice, invoice["due_date"])


def issue(account: Account, invoice: Json, customer: Json, due: int) -> None:
    """Gives a draft its number and its page."""
    invoice.update(
        status="open",
        amount_due=due,
        amount_remaining=due,
        number=f"{customer['invoice_prefix']}-{customer['next_invoice_sequence']:04}",
        hosted_invoice_url=f"/invoice/{invoice['id']}",
        effective_at=now(),
        automatically_finalizes_at=None,
    )
    invoice["status_transitions"]["finalized_at"] = now()
    customer["next_invoice_sequence"] += 1
    account.save(customer)


def send(account: Account, invoice: Json) -> None:
    if not invoice.get("_sent"):
        invoice["_sent"] = True
        account.save(invoice, "invoice.sent")


def become_overdue(account: Account, invoice: Json) -> None:
    account.clear_timer("overdue", invoice)
    if invoice["status"] == "open":
        account.save(invoice, "invoice.overdue")
        status.after_missed_payment(account, invoice)


def mark_paid(account: Account, invoice: Json, *, out_of_band: bool = False) -> None:
    invoice.update(attempted=True, amount_paid=invoice["amount_due"], amount_remaining=0)
    _close(account, invoice, "paid", "paid_at")
    account.save(invoice, "invoice.paid")
    if not out_of_band:
        account.save(invoice, "invoice.payment_succeeded")
    status.after_payment(account, invoice)


def mark_uncollectible(account: Account, invoice: Json, reason: str) -> None:
    _close(account, invoice, "uncollectible", "marked_uncollectible_at", reason)
    account.save(invoice, "invoice.marked_uncollectible")
    status.after_write_off(account, invoice)


def void(account: Account, invoice: Json) -> None:
    """Its items stay on it, so they are never billed. The balance that it used comes back."""
    if invoice.get("_processing"):
        invoice["_processing"] = False
        charges.finish(account, invoice, bank_accounts.bounce())
    _close(account, invoice, "void", "voided_at")
    account.save(invoice, "invoice.voided")
    used = invoice["starting_balance"] - invoice["ending_balance"]
    customer = account.store.load("customer", invoice["customer"])
    if used and customer:
        balances.adjust(account, customer, used, "unapplied_from_invoice", invoice["id"])
    status.after_void(account, invoice)


def void_if_unpaid(account: Account, invoice: Json) -> None:
    if invoice["status"] in ("open", "uncollectible") and not invoice.get("_processing"):
        void(account, invoice)


def discard_pending_update(account: Account, subscription: Json) -> None:
    if subscription["pending_update"]:
        void(account, account.get("invoice", subscription["_pending"]["invoice"]))


def stop_collecting(account: Account, subscription: Json) -> None:
    for invoice in account.all("invoice", subscription=subscription["id"]):
        if invoice["status"] in ("draft", "open"):
            drafts.set_auto_advance(account, invoice, False)
            account.update(invoice, "invoice.updated")


def require_open(invoice: Json, *also_allowed: str) -> None:
    if invoice["status"] == "draft" and "draft" not in also_allowed:
        raise ApiError("This invoice is a draft. Finalize it first.")
    if invoice["status"] not in ("open", *also_allowed):
        raise ApiError(f"Invoice is already {invoice['status']}")
    if invoice.get("_processing"):
        raise ApiError(
            "Invoices with pending payments waiting to clear cannot be paid, voided, or marked"
            " uncollectible."
        )


def _move_rest_to_balance(account: Account, invoice: Json, customer: Json) -> None:
    """The balance takes up the difference between the total and what is charged."""
    rest = invoice["total"] - invoice["amount_due"]
    if rest > 0 and customer["balance"] >= 0:
        balances.adjust(account, customer, rest, "invoice_too_small", invoice["id"])
    elif rest:
        balances.adjust(account, customer, rest, "applied_to_invoice", invoice["id"])
    invoice["ending_balance"] = customer["balance"]


def _close(
    account: Account, invoice: Json, new_status: str, stamp: str, reason: str | None = None
) -> None:
    invoice.update(status=new_status, status_details=None)
    if reason:
        invoice["status_details"] = {new_status: {"reason": reason}}
    invoice["status_transitions"][stamp] = now()
    drafts.set_auto_advance(account, invoice, False)
    account.update(invoice, "invoice.updated")
