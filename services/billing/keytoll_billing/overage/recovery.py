"""After a restore: adding to the ledger what Stripe has billed since the backup."""

from collections.abc import Callable

from keytoll_billing.customers.records import CustomerRepository
from keytoll_billing.overage.records import Entry, LedgerRepository
from keytoll_billing.stripe_api import Connection, metadata
from keytoll_billing.stripe_api.connection import PAGE
from keytoll_billing.stripe_api.values import id_of, moment, optional_id
from keytoll_chassis.storage.mongo import Database


async def recover_ledger(
    stripe: Connection, database: Database, report: Callable[[str], None]
) -> int:
    """Returns how many entries it added. It only reads from Stripe, and is safe to run twice."""
    customers, ledger = CustomerRepository(database), LedgerRepository(database)
    added = 0
    for item in await stripe.read_all(lambda: stripe.v1.invoice_items.list_async({"limit": PAGE})):
        entry_id = metadata.read(item, metadata.ENTRY)
        if entry_id is None or await ledger.get(entry_id):
            continue
        customer = await customers.by_stripe_id(id_of(item.customer))
        if customer is None:
            report(f"Left out {item.id}: the backup has no customer {item.customer}.")
            continue
        invoice_id = optional_id(item.invoice)
        await ledger.save(
            Entry(
                id=entry_id,
                account_id=customer.id,
                amount=item.amount,
                currency=item.currency,
                description=item.description or "",
                created_at=moment(item.date),
                state="invoiced" if invoice_id else "waiting",
                invoice_id=invoice_id,
                item_id=item.id,
            )
        )
        added += 1
    return added
