"""The ledger: getting each sum to Stripe exactly once."""

from contextlib import suppress

from keytoll_billing.app import App
from keytoll_billing.customers.locking import LockedCustomer
from keytoll_billing.customers.records import Customer
from keytoll_billing.notices import board
from keytoll_billing.notices.rules import Notice, NoticeKind
from keytoll_billing.overage import rules
from keytoll_billing.overage.records import Entry
from keytoll_billing.overage.rules import Balance
from keytoll_billing.stripe_api import Rejected, StripeDown
from keytoll_billing.stripe_api.models import InvoiceItem, StripeSnapshot
from keytoll_catalog import currencies
from keytoll_catalog.money import show_money
from keytoll_chassis import clock
from keytoll_chassis.ids import new_id


async def balance(app: App, account_id: str) -> Balance:
    accruals = await app.accruals.of_account(account_id)
    return Balance(accruals, await app.ledger.of_account(account_id), app.config.billing.currency)


def as_micros(app: App, amount: int) -> int:
    return amount * currencies.micros_per_unit(app.config.billing.currency)


async def waive(app: App, account_id: str, at_most_micros: int | None = None) -> Entry | None:
    """Call it in a transaction, under the customer's lease."""
    found = await balance(app, account_id)
    amount = found.owed
    if at_most_micros is not None:
        amount = min(amount, currencies.chargeable(at_most_micros, found.currency))
    if amount <= 0:
        return None
    entry = _new_entry(app, account_id, amount, None)
    entry.state = "waived"
    await app.ledger.save(entry)
    return entry


async def waive_unbillable(app: App, customer: Customer) -> None:
    """Overage from before an account had anyone to bill must not surprise a new subscriber."""
    entry = await waive(app, customer.id)
    if entry is None:
        return
    await clear_unbillable(app, customer.id)
    micros = as_micros(app, entry.amount)
    detail = (
        f"Overage of {show_money(micros, entry.currency)} from before the account subscribed "
        "is not billed. Invoice it yourself if it should be paid."
    )
    notice = Notice(NoticeKind.OVERAGE_WAIVED, entry.id, detail, micros)
    await board.post(app, notice, customer.id, customer.stripe_id)


async def clear_unbillable(app: App, account_id: str) -> None:
    stored = await app.notices.of_account(account_id)
    await app.notices.delete(
        [x.id for x in stored if x.kind == NoticeKind.UNBILLABLE and not x.done]
    )


async def bill(app: App, locked: LockedCustomer, amount: int, invoice_id: str | None) -> None:
    """Puts a sum on a draft, or else leaves it pending for the next invoice."""
    entry = _new_entry(app, locked.customer.id, amount, invoice_id)
    await _save(app, locked, entry)
    await _send(app, locked, entry)


async def review(app: App, locked: LockedCustomer, snapshot: StripeSnapshot) -> None:
    """Looks at what has become of each sum that is not yet paid or forgiven."""
    customer = locked.customer
    entries = await app.ledger.of_account(customer.id)
    entries = [entry for entry in entries if not entry.closed and entry.state != "waived"]
    if not entries or customer.stripe_id is None:
        return
    items = await _items(app, customer.stripe_id, snapshot.deleted)
    for entry in entries:
        before, item = entry.model_copy(deep=True), _item_of(entry, items)
        if item:
            _note_item(entry, item)
        if entry.state != "intended":
            outcome = rules.outcome_of(entry, item, snapshot)
        else:
            outcome = "lost" if snapshot.deleted else "open"
        if outcome == "lost":
            await _take_back(app, locked, entry, snapshot.deleted)
            continue
        entry.closed = outcome == "closed"
        if entry != before:
            await _save(app, locked, entry)


async def send_intended(app: App, locked: LockedCustomer) -> None:
    """Finishes what an earlier try left half done. Call it after `review`, which looks first:
    Stripe forgets an idempotency key after a day."""
    for entry in await app.ledger.of_account(locked.customer.id):
        if entry.state != "intended":
            continue
        for item_id in entry.replaced_items[-1:]:
            with suppress(Rejected):  # it is gone already, or is on a voided invoice
                await app.stripe.invoices.remove_item(item_id)
        await _send(app, locked, entry)


async def mark_billed(app: App, found: Balance) -> None:
    for accrual in found.accruals:
        if accrual.unbilled:
            await app.accruals.mark_billed(accrual)


async def _take_back(
    app: App, locked: LockedCustomer, entry: Entry, customer_deleted: bool
) -> None:
    async def write() -> None:
        if customer_deleted:
            await app.ledger.delete(entry.id)  # so the sum is owed again
        else:
            await app.ledger.save(entry)
        await app.accruals.mark_unbilled(entry.account_id)

    if entry.item_id:
        entry.replaced_items.append(entry.item_id)
    entry.state, entry.item_id, entry.invoice_id = "intended", None, None
    entry.attempt += 1
    await locked.commit(write)


async def _items(app: App, stripe_id: str, deleted: bool) -> list[InvoiceItem]:
    try:
        return await app.stripe.invoices.items_of(stripe_id)
    except Rejected:
        if deleted:
            return []
        raise


def _item_of(entry: Entry, items: list[InvoiceItem]) -> InvoiceItem | None:
    mine = (x for x in items if x.entry_id == entry.id and x.id not in entry.replaced_items)
    return next(mine, None)


def _note_item(entry: Entry, item: InvoiceItem) -> None:
    entry.item_id, entry.invoice_id = item.id, item.invoice_id
    entry.state = "invoiced" if item.invoice_id else "waiting"


def _new_entry(app: App, account_id: str, amount: int, invoice_id: str | None) -> Entry:
    now = clock.now()
    return Entry(
        id=new_id("entry"),
        account_id=account_id,
        amount=amount,
        currency=app.config.billing.currency,
        description=f"{app.config.site.name}: {app.config.usage.plural} past the quota, "
        f"up to {now:%Y-%m-%d}",
        created_at=now,
        invoice_id=invoice_id,
    )


async def _send(app: App, locked: LockedCustomer, entry: Entry) -> None:
    stripe_id = locked.customer.stripe_id
    assert stripe_id
    try:
        item = await app.stripe.invoices.add_item(
            stripe_id,
            entry.id,
            amount=entry.amount,
            currency=entry.currency,
            description=entry.description,
            invoice_id=entry.invoice_id,
            key=f"{entry.id}-{entry.attempt}",
        )
    except Rejected:
        was_for_draft = entry.invoice_id is not None
        entry.attempt, entry.invoice_id = entry.attempt + 1, None
        await _save(app, locked, entry)
        if not was_for_draft:
            raise
        # The draft was finalized first, unless an earlier try of this call got there in time.
        earlier = _item_of(entry, await app.stripe.invoices.items_of(stripe_id))
        if earlier is None:
            await _send(app, locked, entry)
            return
        item = earlier
    except StripeDown as down:
        if down.answered:  # Stripe would repeat this answer to the same key for a day
            entry.attempt += 1
            await _save(app, locked, entry)
        raise
    _note_item(entry, item)
    await _save(app, locked, entry)


async def _save(app: App, locked: LockedCustomer, entry: Entry) -> None:
    await locked.commit(lambda: app.ledger.save(entry))
