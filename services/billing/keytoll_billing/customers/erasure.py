"""Handing over, and erasing, what billing keeps of one person."""

from collections.abc import Sequence

from pydantic import JsonValue

from keytoll_billing.app import App
from keytoll_billing.checkout import purchases
from keytoll_billing.customers.locking import LockedCustomer, lock
from keytoll_billing.customers.records import Customer
from keytoll_billing.overage import invoicing
from keytoll_billing.packs import review as packs
from keytoll_billing.stripe_api import Rejected
from keytoll_billing.stripe_api.models import StripeSubscription
from keytoll_billing.subscriptions.managed import is_ours, published_before
from keytoll_billing.subscriptions.sync import sync_customer
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_chassis.messaging.handlers import handler
from keytoll_chassis.storage.mongo import Record
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.support import (
    CustomerExport,
    EraseCustomer,
    ErasedCustomer,
    ExportCustomer,
)


@handler
async def export_customer(app: App, request: ExportCustomer) -> CustomerExport:
    """Each list but that of packs grows by a few records a month at most."""
    account_id = request.account_id
    customer = await app.customers.get(account_id)
    checkouts = await app.checkouts.of_account(account_id)
    bought = await app.purchases.of_account(account_id)
    return CustomerExport(
        stripe_customer_id=customer.stripe_id if customer else None,
        records={
            "customer": _as_json([customer] if customer else []),
            "checkouts": [each.model_dump(mode="json", exclude={"id"}) for each in checkouts],
            "cards": _as_json(await app.claims.of_account(account_id)),
            "overage": _as_json(await app.accruals.of_account(account_id)),
            "ledger": _as_json(await app.ledger.of_account(account_id)),
            "notices": _as_json(await app.notices.of_account(account_id)),
            "packs": [each.model_dump(mode="json", exclude={"request_ids"}) for each in bought],
        },
    )


@handler
async def erase_customer(app: App, request: EraseCustomer) -> ErasedCustomer:
    try:
        return await _erase(app, request)
    except Unavailable as error:  # an operator may know the cause, which a customer may not
        raise Refused(ErrorCode.SERVICE_UNAVAILABLE, str(error)) from None
    except Rejected as error:
        raise Refused(ErrorCode.VALIDATION_ERROR, str(error)) from None


async def delete_records(app: App, account_id: str) -> None:
    """All but its checkouts, which name no one and lapse by themselves."""
    await app.accruals.delete_of_account(account_id)
    await app.claims.delete_of_account(account_id)
    await app.ledger.delete_of_account(account_id)
    await app.notices.delete_of_account(account_id)
    await app.purchases.delete_of_account(account_id)
    await app.customers.delete(account_id)


def _as_json(records: Sequence[Record]) -> list[dict[str, JsonValue]]:
    return [record.model_dump(mode="json") for record in records]


async def _erase(app: App, request: EraseCustomer) -> ErasedCustomer:
    person = request.person
    async with lock(app, person.account_id, person.email) as locked:
        if locked.customer.stripe_id and not request.dry_run:
            await purchases.expire_checkouts(app, locked.customer.stripe_id)
        # An imported customer's link may still be waiting for its turn.
        stripe_id = locked.customer.stripe_id or person.imported_customer_id
        unended = await _unended(app, stripe_id) if stripe_id else []
        ours = [each.id for each in unended if _is_followed(app, locked.customer, each)]
        if ours and not (request.cancel or request.dry_run):
            raise Refused(ErrorCode.VALIDATION_ERROR, f"The subscription {ours[0]} has just begun.")
        invoice_id = None
        if not request.dry_run:
            for subscription_id in ours:
                await app.stripe.subscriptions.cancel(subscription_id)
            await packs.close_all(app, locked)
            invoice_id = await _last_invoice(app, locked)

            async def forget() -> None:
                await app.checkouts.delete_of_account(person.account_id)
                await delete_records(app, person.account_id)

            await locked.commit(forget)
    return ErasedCustomer(
        stripe_customer_id=stripe_id,
        subscriptions=ours,
        other_subscriptions=[each.id for each in unended if each.id not in ours],
        invoice_id=invoice_id,
    )


async def _unended(app: App, stripe_id: str) -> list[StripeSubscription]:
    try:
        found = await app.stripe.subscriptions.of_customer(stripe_id)
    except Rejected as rejected:
        if not rejected.missing:
            raise
        return []
    return [each for each in found if not each.ended]


def _is_followed(app: App, customer: Customer, subscription: StripeSubscription) -> bool:
    if subscription.id in customer.known_tiers or published_before(customer, subscription.id):
        return True
    return is_ours(app.config, subscription)


async def _last_invoice(app: App, locked: LockedCustomer) -> str | None:
    """What is owed is billed now, as the ledger is about to go."""
    if not locked.customer.billable:
        return None
    await app.intake.catch_up()
    settled = await invoicing.settle(app, locked, await sync_customer(app, locked))
    return settled.invoice_id if settled else None
