"""Making imported accounts follow the Stripe customers that the seller already had."""

from datetime import UTC, datetime

import structlog

from keytoll_billing.app import App
from keytoll_billing.checkout import purchases
from keytoll_billing.customers.locking import LockedCustomer, lock
from keytoll_billing.notices import board
from keytoll_billing.notices.rules import Notice, NoticeKind
from keytoll_billing.overage import ledger
from keytoll_billing.stripe_api import Rejected
from keytoll_billing.subscriptions.managed import is_ours
from keytoll_billing.subscriptions.sync import announce, subscriptions_of, sync_customer
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.subscription import Subscription
from keytoll_contracts.support import (
    CustomerLink,
    CustomerOwners,
    FindCustomerOwners,
    FindPerson,
    LinkCustomers,
)

log = structlog.get_logger()


@handler
async def find_customer_owners(app: App, request: FindCustomerOwners) -> CustomerOwners:
    found = await app.customers.by_stripe_ids(request.stripe_customer_ids)
    return CustomerOwners(emails={stripe_id: each.email for stripe_id, each in found.items()})


@handler
async def link_customers(app: App, command: LinkCustomers) -> None:
    for link in command.links:
        try:
            # One at a time, or a reconcile's calls would wait behind those of a whole import.
            async with app.importing:
                with app.stripe.paced(app.config.billing.reconcile_per_second):
                    await _link(app, link)
        except (Unavailable, Rejected):
            if len(command.links) == 1:
                raise
            # It is retried, and dead-lettered, on its own, so that it holds up no other.
            await app.bus.send(LinkCustomers(links=[link]))


async def _link(app: App, link: CustomerLink) -> None:
    email = await _email_of(app, link.account_id)
    if email is None:
        return
    stripe_id = link.stripe_customer_id
    async with lock(app, link.account_id, email) as locked:
        conflict = await _conflict(app, locked, stripe_id)
        if conflict:
            detail = f"The import could not link {stripe_id}: {conflict}"
            notice = Notice(NoticeKind.IMPORT_CONFLICT, f"{link.account_id}:{stripe_id}", detail)
            await locked.commit(lambda: board.post(app, notice, link.account_id, stripe_id))
            return
        customer = locked.customer
        unended = [each for each in await subscriptions_of(app, stripe_id) if not each.ended]
        if unended and not any(is_ours(app.config, each) for each in unended):
            # Someone who pays is not shut out because keytoll.toml lacks their price.
            customer.known_tiers[unended[0].id] = link.tier
        was_billable = customer.billable
        customer.stripe_id, customer.billable = stripe_id, True

        async def write() -> None:
            await app.customers.save(customer)
            await app.checkouts.expire_open(customer.id)
            strays = await app.notices.of_unknown_customer(stripe_id)
            await app.notices.delete([notice.id for notice in strays])
            if not was_billable:
                await ledger.waive_unbillable(app, customer)

        await locked.commit(write)
        await sync_customer(app, locked)
        if locked.customer.subscription is None:
            await _end_access(app, locked, link.tier)


async def _conflict(app: App, locked: LockedCustomer, stripe_id: str) -> str | None:
    """Also expires the checkouts of an earlier Stripe customer, whose payment no one would see."""
    owner = await app.customers.by_stripe_id(stripe_id)
    if owner:
        if owner.id == locked.customer.id:
            return None
        return f"it belongs to {owner.id}. This account keeps its imported tier until you set it."
    earlier = locked.customer.stripe_id
    if earlier is None:
        return None
    decision = await purchases.close_checkouts(app, locked)
    if decision.has_unended or locked.customer.subscription:
        return f"the account has subscribed as {earlier}. Cancel one if both are being charged."
    return None


async def _email_of(app: App, account_id: str) -> str | None:
    """None for an account that was deleted while its link waited."""
    try:
        person = await app.bus.request(FindPerson(account=account_id))
    except Refused as refused:
        if refused.code == ErrorCode.NOT_FOUND:
            return None
        raise Unavailable(f"Accounts: {refused}") from None
    return None if person.closed else person.email


async def _end_access(app: App, locked: LockedCustomer, tier: str) -> None:
    """Stripe has nothing to follow, so the account is like one whose subscription has ended."""
    customer = locked.customer
    customer.subscription = Subscription(
        version=1,
        subscription_id="none",
        tier=tier,
        status="cancelled",
        # Earlier than any tier that an operator has assigned since, which therefore stays.
        started_at=datetime(1970, 1, 1, tzinfo=UTC),
    )

    async def write() -> None:
        announce(app, customer)
        await app.customers.save(customer)

    await locked.commit(write)
    log.warning("an imported customer has no live subscription", account_id=customer.id)
