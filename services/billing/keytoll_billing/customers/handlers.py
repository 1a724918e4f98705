"""The way into Stripe's portal, and following what accounts says of a customer."""

from datetime import timedelta

from keytoll_billing.app import App
from keytoll_billing.checkout import purchases
from keytoll_billing.customers import erasure, linking
from keytoll_billing.customers.locking import LockedCustomer, lock
from keytoll_billing.notices.board import reporting_refusals
from keytoll_billing.stripe_api.portal import PortalMode
from keytoll_billing.subscriptions import rules
from keytoll_billing.subscriptions.rules import Decision
from keytoll_billing.subscriptions.sync import sync_customer
from keytoll_chassis import clock
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.accounts import FindAccounts, Identify
from keytoll_contracts.billing import (
    ForgetUnpaid,
    Forgotten,
    OpenPortal,
    PortalLink,
    ReviewCustomer,
)

_PORTAL_IDLE = timedelta(hours=1)  # then Stripe ends the portal's session


@handler
async def open_portal(app: App, request: OpenPortal) -> PortalLink:
    # A suspended owner who has signed in may still cancel. A session is never restricted.
    identify = Identify(credential=request.credential, to_manage=request.credential.kind == "key")
    account = (await app.bus.request(identify)).account
    async with (
        reporting_refusals(app, "open the billing portal", account.grant.account_id),
        linking.lock_account(app, account) as locked,
    ):
        url = await portal_url(app, locked, await sync_customer(app, locked), request.return_url)
    return PortalLink(sealed_url=app.sealer.seal(url))


async def portal_url(app: App, locked: LockedCustomer, decision: Decision, return_url: str) -> str:
    stripe_id = await linking.ensure_stripe_customer(app, locked)
    mode: PortalMode = rules.portal_mode(decision)
    customer, now = locked.customer, clock.now()
    customer.billable = True  # they can add a card there
    customer.portal_opened_at = now
    customer.settle_after = None
    # Any schedule locks the portal. The one for a new billing date can be made again later.
    schedule = decision.live.stripe.schedule if decision.live else None
    unlock = schedule and (schedule.purpose == "anchor" or (schedule.purpose and mode == "cancel"))
    if unlock or customer.unscheduled_until:
        customer.unscheduled_until = now + _PORTAL_IDLE
        customer.review_at = min(customer.review_at or now + _PORTAL_IDLE, now + _PORTAL_IDLE)
    await locked.save()
    if schedule and unlock:
        await app.stripe.schedules.release(schedule.id)
    return await app.stripe.portal.url(stripe_id, mode, return_url)


@handler
async def review_customer(app: App, command: ReviewCustomer) -> None:
    if await app.customers.get(command.account_id) is None:
        return
    async with lock(app, command.account_id, email="") as locked:
        found = await app.bus.request(FindAccounts(account_ids=[command.account_id]))
        for account in found.accounts:
            if locked.customer.stripe_id and not linking.has_learnt(locked.customer, account):
                await linking.learn(app, locked, account)
                await sync_customer(app, locked)


@handler
async def forget_unpaid(app: App, request: ForgetUnpaid) -> Forgotten:
    async with lock(app, request.account_id, email="") as locked:
        customer = locked.customer
        if customer.billable or await app.checkouts.has_unexpired(customer.id, clock.now()):
            return Forgotten(forgotten=False)
        with app.stripe.paced(app.config.billing.reconcile_per_second):
            decision = await purchases.close_checkouts(app, locked)
            if decision.has_unended or locked.customer.billable:
                return Forgotten(forgotten=False)
            stripe_id = customer.stripe_id
            if stripe_id and await _is_unused(app, stripe_id, decision):
                await app.stripe.customers.delete(stripe_id)
        await locked.commit(lambda: erasure.delete_records(app, customer.id))
    return Forgotten(forgotten=True)


async def _is_unused(app: App, stripe_id: str, decision: Decision) -> bool:
    """The seller may have sold them something else since."""
    if len(decision.snapshot.subscriptions) > len(decision.managed):
        return False
    if not await app.stripe.customers.exists(stripe_id):
        return False
    return all(each.subscription_id for each in await app.stripe.invoices.of_customer(stripe_id))
