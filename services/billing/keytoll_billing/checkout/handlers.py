"""Hosted checkout: by mail for anyone, directly for a key's owner, and the poll."""

from contextlib import suppress
from typing import Literal

from keytoll_billing.app import App
from keytoll_billing.checkout import purchases, sessions
from keytoll_billing.checkout.records import Checkout
from keytoll_billing.customers import linking
from keytoll_billing.customers.handlers import portal_url
from keytoll_billing.customers.locking import LockedCustomer, lock
from keytoll_billing.notices.board import reporting_refusals
from keytoll_billing.stripe_api import Rejected
from keytoll_billing.subscriptions.sync import apply_now
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_chassis.messaging.bus import unwrap
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts import mails
from keytoll_contracts.accounts import CheckoutFulfilled, Identify, Reservation, ReserveAccount
from keytoll_contracts.billing import (
    CheckoutProgress,
    EmailCheckout,
    EmailedCheckout,
    OpenCheckout,
    OpenedCheckout,
    PollCheckout,
)
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.notifier import Mail, SendNow
from keytoll_contracts.sign_in import IssuePortalLink
from keytoll_contracts.subscription import Origin

_ACTION = "start a checkout"


@handler
async def email_checkout(app: App, request: EmailCheckout) -> EmailedCheckout:
    """Whatever the email address, the caller sees the same: only the mail differs."""
    app.config.require_tier(request.tier, app.config.checkout_tiers)
    reservation = await app.bus.request(ReserveAccount(email=request.email))
    async with lock(app, reservation.account_id, request.email) as locked:
        stored = await app.idempotency.stored_reply()
        if stored:  # the broker has delivered it again
            return unwrap(request, stored)
        checkout = sessions.new_checkout(app, reservation.account_id, emailed=True)
        sent = EmailedCheckout(session_id=checkout.id, sent_at=clock.now())
        if await app.checkouts.has_later(checkout):
            # An outage held this request up. It must not expire the link of its own retry.
            checkout.state = "expired"
            await app.checkouts.insert(checkout)
            return sent
        mail = await _compose(app, locked, checkout, request, reservation)
        await _send(app, mail, checkout)

        async def keep() -> None:
            await app.checkouts.insert(checkout)
            await app.idempotency.record(sent)

        await app.store.transact(keep)
    return sent


@handler
async def open_checkout(app: App, request: OpenCheckout) -> OpenedCheckout:
    identify = Identify(credential=request.credential, to_manage=True, email=request.email)
    account = (await app.bus.request(identify)).account
    app.config.require_tier(request.tier, app.config.checkout_tiers)
    async with reporting_refusals(app, _ACTION), linking.lock_account(app, account) as locked:
        checkout = sessions.new_checkout(app, locked.customer.id, emailed=False)
        if await app.checkouts.has_later(checkout):
            raise Unavailable("A later checkout has replaced this one.")
        decision = await purchases.close_checkouts(app, locked)
        flow: Literal["new", "reactivation", "active"]
        if decision.has_unended:
            flow = "active"
            url = await portal_url(app, locked, decision, app.config.site.dashboard)
        else:
            flow = "reactivation" if locked.customer.subscription else "new"
            origin = Origin(via="checkout", reference=checkout.id)
            url = await sessions.start(app, locked, checkout, request.tier, origin)
        await app.checkouts.insert(checkout)
    return OpenedCheckout(session_id=checkout.id, sealed_url=app.sealer.seal(url), flow=flow)


@handler
async def poll_checkout(app: App, request: PollCheckout) -> CheckoutProgress:
    checkout, now = await app.checkouts.get(request.session_id), clock.now()
    if checkout is None or checkout.forget_at <= now:
        raise Refused(ErrorCode.NOT_FOUND)
    if checkout.state == "completed":
        return CheckoutProgress(status="completed")
    if checkout.state == "paying" or (checkout.state == "open" and now < checkout.expires_at):
        return CheckoutProgress(status="pending")
    return CheckoutProgress(status="expired")


@handler
async def note_fulfilled(app: App, event: CheckoutFulfilled) -> None:
    await app.checkouts.complete(event.session_id, event.account_id)


async def _compose(
    app: App,
    locked: LockedCustomer,
    checkout: Checkout,
    request: EmailCheckout,
    reservation: Reservation,
) -> Mail:
    may_buy = reservation.status in (None, "cancelled")
    # First, and for every kind of address: what follows ends the earlier link even if it fails.
    await app.checkouts.expire_open(checkout.account_id, only_emailed=True)
    if may_buy:
        async with reporting_refusals(app, _ACTION):
            await linking.recover(app, locked)
            if not (await purchases.close_checkouts(app, locked)).has_unended:
                origin = Origin(via="emailed_checkout", reference=checkout.id, name=request.name)
                url = await sessions.start(app, locked, checkout, request.tier, origin)
                return mails.Checkout(tier=request.tier).to_mail(
                    request.email,
                    sealed_link=app.sealer.seal(url),
                    not_after=checkout.expires_at,
                )
    else:
        # The answers are not needed. The calls are, so that Stripe's outage, or a price that it
        # lacks, fails every address.
        await app.stripe.customers.made_for(request.email)
        await purchases.price_id(app, request.tier)
    if reservation.status is None:
        if locked.customer.subscription is None:
            # There is no account to sign in to until the first payment settles.
            return mails.PaymentPending().to_mail(request.email)
        await apply_now(app, locked.customer)  # paid so lately that accounts has not heard of it
    link = await app.bus.request(IssuePortalLink(account_id=reservation.account_id))
    return mails.Portal(tier=request.tier).to_mail(
        request.email,
        reservation.account_id,
        sealed_link=link.sealed_link,
        not_after=link.expires_at,
    )


async def _send(app: App, mail: Mail, checkout: Checkout) -> None:
    failed = Refused(ErrorCode.EMAIL_DELIVERY_FAILED)
    await app.idempotency.record_provisional(failed)
    try:
        await app.bus.request(SendNow(mail=mail))
    except Refused as refused:
        if checkout.stripe_id:
            # If this fails, no one has the link, and the address's next checkout expires it.
            with suppress(Unavailable, Rejected):
                await app.stripe.checkouts.expire(checkout.stripe_id)
        raise failed from refused
