"""Keeping one Stripe customer for each account, and billing's copy of the account up to date."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime

from keytoll_billing.app import App
from keytoll_billing.customers.locking import LockedCustomer, lock
from keytoll_billing.customers.records import Customer, OperatorSettings
from keytoll_billing.overage import invoicing
from keytoll_billing.subscriptions.managed import is_ours
from keytoll_billing.subscriptions.sync import subscriptions_of, sync_customer
from keytoll_contracts.accounts import AccountView


@asynccontextmanager
async def lock_account(app: App, account: AccountView) -> AsyncIterator[LockedCustomer]:
    """Locks the customer of an account that exists, and takes in what accounts knows of it."""
    async with lock(app, account.grant.account_id, account.email) as locked:
        await recover(app, locked)
        await learn(app, locked, account)
        yield locked


async def learn(app: App, locked: LockedCustomer, account: AccountView) -> None:
    customer, before = locked.customer, locked.customer.model_copy()
    customer.operator = operator_settings(account)
    theirs, ours = account.subscription, customer.subscription
    if theirs and customer.stripe_id and (ours is None or theirs.version >= ours.version):
        # It differs only after a restore of billing's database. Accounts would then ignore every
        # change until billing's versions had caught up.
        customer.subscription = theirs
    if customer != before:
        await locked.save()
    if account.signup_disowned_at not in (None, customer.cards_detached_for):
        assert account.signup_disowned_at
        await _detach_strangers_cards(app, locked, account.signup_disowned_at)


def agrees(customer: Customer, account: AccountView | None) -> bool:
    """Whether billing and accounts have each heard all that the other has said."""
    if account is None:
        return customer.subscription is None
    return account.subscription == customer.subscription and has_learnt(customer, account)


def has_learnt(customer: Customer, account: AccountView) -> bool:
    ours, theirs = customer.operator, operator_settings(account)
    same = (ours.assigned_tier, ours.suspended) == (theirs.assigned_tier, theirs.suspended)
    return same and account.signup_disowned_at in (None, customer.cards_detached_for)


def operator_settings(account: AccountView) -> OperatorSettings:
    return OperatorSettings(
        assigned_tier=account.grant.tier if account.assigned else None,
        suspended=account.grant.status == "suspended",
    )


async def recover(app: App, locked: LockedCustomer) -> None:
    """Finds a Stripe customer that was made for this account and is not on record.

    A crash can leave one. So can a restore, after which the account may even have another id.
    """
    customer = locked.customer
    if customer.stripe_id:
        return
    unused = None
    for stripe_id, account_id in (await app.stripe.customers.made_for(customer.email)).items():
        if await app.customers.by_stripe_id(stripe_id):
            continue
        found = await subscriptions_of(app, stripe_id)
        if any(is_ours(app.config, each) and not each.ended for each in found):
            customer.stripe_id = stripe_id
            break
        if account_id == customer.id:
            unused = stripe_id
    customer.stripe_id = customer.stripe_id or unused
    if customer.stripe_id:
        await locked.save()


async def ensure_stripe_customer(app: App, locked: LockedCustomer) -> str:
    """Call it after `recover` and a sync."""
    customer = locked.customer
    if customer.stripe_id:
        if await app.stripe.customers.exists(customer.stripe_id):
            return customer.stripe_id
        customer.stripe_id = None
        await recover(app, locked)
    if customer.stripe_id is None:
        customer.stripe_id = await app.stripe.customers.create(customer.id, customer.email)
        await locked.save()
    return customer.stripe_id


async def _detach_strangers_cards(app: App, locked: LockedCustomer, disowned_at: datetime) -> None:
    decision = await sync_customer(app, locked)
    stripe_id = locked.customer.stripe_id
    if stripe_id and not decision.snapshot.deleted:
        owners_cards = {
            each.stripe.payment_method
            for each in decision.managed
            if each.stripe.origin.via == "emailed_checkout"
        }
        if not owners_cards:
            # The overage so far is theirs who made the calls, and would have no card to go on.
            await app.intake.catch_up()
            await invoicing.settle(app, locked, decision)
        for card in await app.stripe.cards.of_customer(stripe_id):
            if card.created_at <= disowned_at and card.id not in owners_cards:
                await app.stripe.cards.detach(card.id)
    locked.customer.cards_detached_for = disowned_at
    await locked.save()
