"""Billing overage: at a renewal, at a subscription's end, and on demand."""

from typing import Literal

from keytoll_billing.app import App
from keytoll_billing.customers.locking import LockedCustomer
from keytoll_billing.notices import board
from keytoll_billing.notices.rules import Notice, NoticeKind
from keytoll_billing.overage import ledger, rules
from keytoll_billing.overage.rules import Balance
from keytoll_billing.stripe_api.models import Invoice
from keytoll_billing.subscriptions.rules import Decision
from keytoll_catalog import currencies
from keytoll_catalog.money import show_money
from keytoll_contracts.billing import Settlement

Outcome = Literal["invoiced", "carried", "unbillable", "failed"]


async def bill_if_due(app: App, locked: LockedCustomer, decision: Decision) -> None:
    period, live = rules.unbilled_period(decision), decision.live
    if live is None:
        if period:
            await app.intake.catch_up()
        # A sum may also have come back: its invoice was voided, or its customer deleted.
        if period or decision.snapshot.deleted or await _has_intended(app, locked):
            await settle(app, locked, decision)
    else:
        await ledger.send_intended(app, locked)
        if period and live.latest_renewal:
            await _add_to_renewal(app, locked, live.latest_renewal)
    if period:
        locked.customer.billed_period = period
        locked.customer.review_at = decision.review_at
        await locked.save()


async def settle(app: App, locked: LockedCustomer, decision: Decision) -> Settlement | None:
    """Invoices what is owed now. A sum that is too small to charge waits for more."""
    customer, live = locked.customer, decision.live
    if customer.stripe_id is None or decision.snapshot.deleted:
        return await report_unbillable(app, locked)
    card_id = live.stripe.payment_method if live else None
    if customer.subscription is None:
        card_id = await app.stripe.customers.card_on_file(customer.stripe_id)
        if card_id is None:
            return await report_unbillable(app, locked)
    await ledger.send_intended(app, locked)
    await ledger.clear_unbillable(app, customer.id)
    found = await ledger.balance(app, customer.id)
    owed = max(found.owed, 0)
    waiting = [entry for entry in found.entries if entry.state == "waiting" and not entry.closed]
    total = owed + sum(entry.amount for entry in waiting)
    if total < currencies.minimum_charge(found.currency):
        # What an ended subscription carries is looked at again only if it grows.
        if not total or live is None:
            await ledger.mark_billed(app, found)
        return settlement(app, customer.id, "carried", total) if total else None
    if owed:
        await ledger.bill(app, locked, owed, None)
    card_id = card_id or await app.stripe.customers.card_on_file(customer.stripe_id)
    on_terms = decision.effective is not None and decision.effective.stripe.on_terms
    invoice_id = await app.stripe.invoices.invoice_pending(
        customer.stripe_id, found.currency, card_id, on_terms
    )
    await ledger.review(app, locked, decision.snapshot)  # the items are on that invoice now
    await ledger.mark_billed(app, found)
    return settlement(app, customer.id, "invoiced", total, invoice_id)


async def report_unbillable(app: App, locked: LockedCustomer) -> Settlement | None:
    customer = locked.customer
    found = await ledger.balance(app, customer.id)
    if found.owed <= 0:
        await ledger.mark_billed(app, found)
        return None
    notice = _unbillable(app, customer.id, found)
    await locked.commit(lambda: board.post(app, notice, customer.id, customer.stripe_id))
    return settlement(app, customer.id, "unbillable", found.owed)


def settlement(
    app: App,
    account_id: str,
    outcome: Outcome,
    amount: int,
    invoice_id: str | None = None,
    reason: str | None = None,
) -> Settlement:
    return Settlement(
        account_id=account_id,
        outcome=outcome,
        micros=ledger.as_micros(app, amount),
        invoice_id=invoice_id,
        reason=reason,
    )


def _unbillable(app: App, account_id: str, found: Balance) -> Notice:
    micros = ledger.as_micros(app, found.owed)
    detail = (
        f"Overage of {show_money(micros, found.currency)} cannot be billed: the account has no "
        "Stripe customer, or no card. Invoice it yourself or forgive it, then mark this as done."
    )
    # What accrues after one was marked as done gets a notice of its own.
    waived = sum(entry.state == "waived" for entry in found.entries)
    return Notice(NoticeKind.UNBILLABLE, f"{account_id}:{waived}", detail, micros)


async def _has_intended(app: App, locked: LockedCustomer) -> bool:
    entries = await app.ledger.of_account(locked.customer.id)
    return any(entry.state == "intended" for entry in entries)


async def _add_to_renewal(app: App, locked: LockedCustomer, renewal: Invoice) -> None:
    await app.intake.catch_up()
    found = await ledger.balance(app, locked.customer.id)
    if found.owed > 0:
        is_open_draft = renewal.status == "draft" and renewal.collecting
        await ledger.bill(app, locked, found.owed, renewal.id if is_open_draft else None)
        await ledger.clear_unbillable(app, locked.customer.id)
    await ledger.mark_billed(app, found)
