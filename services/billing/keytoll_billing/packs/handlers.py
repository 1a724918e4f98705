"""Buying a pack: on the card on file, by Checkout, and by automatic top-up."""

from contextlib import suppress
from datetime import timedelta

from keytoll_billing.app import App
from keytoll_billing.customers import linking
from keytoll_billing.customers.locking import LockedCustomer, lock
from keytoll_billing.notices.board import reporting_refusals
from keytoll_billing.packs import charging, review, rules
from keytoll_billing.packs.records import PackPurchase
from keytoll_billing.stripe_api import Declined, Misconfigured, Rejected
from keytoll_billing.stripe_api.models import Order, PackPayment
from keytoll_billing.subscriptions.sync import sync_customer
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging.handlers import handler
from keytoll_chassis.messaging.idempotency import idempotency_ids
from keytoll_contracts.accounts import AccountView, FindAccounts, Identify
from keytoll_contracts.credits import (
    AppliedPurchase,
    ApplyPurchase,
    BuyPack,
    ChargeTopUp,
    OpenPackCheckout,
    PackCheckout,
    TopUpFailure,
)
from keytoll_contracts.errors import ErrorCode

_ACTION = "buy a pack"
_MAX_REQUEST_IDS = 50
_PAY_THERE = "pay on the page that the action `pay` leads to, and the credits are added."
_NO_CARD = f"There is no card on file. Nothing was charged: {_PAY_THERE}"
_NEEDS_HOLDER = f"The card needs its holder to authenticate. Nothing was charged: {_PAY_THERE}"
_UNDER_WAY = (
    "A payment for credits is on its way, and they are added when it arrives. Do not send this "
    "again. To get credits sooner, pay by card: POST /v1/account/credits/checkout."
)


@handler
async def buy_pack(app: App, request: BuyPack) -> AppliedPurchase:
    identify = Identify(credential=request.credential, to_manage=True)
    account = (await app.bus.request(identify)).account
    async with (
        reporting_refusals(app, _ACTION, account.grant.account_id),
        linking.lock_account(app, account) as locked,
    ):
        purchase = await _begun_by_this_request(app, locked, request.pack)
        if purchase is None or purchase.state == "open":
            app.config.require_pack(request.pack, account.grant)
            purchase = await _buy(app, locked, request.pack, purchase)
    return await app.bus.request(ApplyPurchase(purchase=rules.describe(purchase)))


@handler
async def open_pack_checkout(app: App, request: OpenPackCheckout) -> PackCheckout:
    identify = Identify(credential=request.credential, to_manage=True)
    account = (await app.bus.request(identify)).account
    app.config.require_pack(request.pack, account.grant)
    async with (
        reporting_refusals(app, _ACTION, account.grant.account_id),
        linking.lock_account(app, account) as locked,
    ):
        await sync_customer(app, locked)
        url = await charging.start_checkout(app, locked, request.pack)
    return PackCheckout(sealed_url=app.sealer.seal(url))


@handler
async def charge_top_up(app: App, command: ChargeTopUp) -> None:
    """Only an outage leaves the attempt undecided, and then the command is retried."""
    found = await app.bus.request(FindAccounts(account_ids=[command.account_id]))
    if not found.accounts:
        return  # it has been deleted, so no one waits for the outcome
    account = found.accounts[0]
    async with lock(app, command.account_id, account.email) as locked:
        purchase = await app.purchases.get(command.attempt_id)
        if purchase and purchase.state != "open":
            await review.publish(app, locked, purchase)
        elif purchase:
            # An earlier try broke off. It is granted if that was paid, and else given up.
            await review.review(app, locked, purchase)
        else:
            await _top_up(app, locked, account, command)


async def _begun_by_this_request(
    app: App, locked: LockedCustomer, pack: str
) -> PackPurchase | None:
    since = clock.now() - timedelta(seconds=app.config.limits.idempotency_seconds)
    purchase = await app.purchases.by_request(locked.customer.id, idempotency_ids(), since)
    if purchase and purchase.order.pack != pack:
        raise Refused(ErrorCode.IDEMPOTENCY_KEY_REUSED)
    return purchase


async def _buy(
    app: App, locked: LockedCustomer, pack: str, purchase: PackPurchase | None
) -> PackPurchase:
    """The paid purchase. Any other outcome is a refusal."""
    card_id = await charging.card_on_file(app, await sync_customer(app, locked))
    if card_id is None:
        raise _pay_at(app, _NO_CARD, await charging.start_checkout(app, locked, pack))
    purchase = purchase or await _next_purchase(app, locked, pack)
    purchase, url = await charging.charge(app, locked, purchase, card_id)
    if purchase.state == "failed":
        raise Declined()
    if purchase.state == "open":
        raise _pay_at(app, _UNDER_WAY if purchase.processing else _NEEDS_HOLDER, url)
    return purchase


async def _next_purchase(app: App, locked: LockedCustomer, pack: str) -> PackPurchase:
    """A caller who asks again after a 402 must not pile up invoices or bank debits."""
    order = rules.new_order(app.config, new_id("pack"), locked.customer.id, pack)
    chosen = rules.new_purchase(order, clock.now())
    for earlier in await app.purchases.open_for(locked.customer.id):
        if earlier.by_checkout or earlier.order.automatic:
            continue
        earlier = await review.review(app, locked, earlier)
        if earlier.processing:
            raise _pay_at(app, _UNDER_WAY, (await review.read_payment(app, earlier)).url)
        if earlier.state == "open" and rules.has_same_terms(earlier.order, order):
            chosen = earlier
    chosen.request_ids = [*chosen.request_ids, *idempotency_ids()][-_MAX_REQUEST_IDS:]
    if chosen.invoice_id:
        await review.save(app, locked, chosen)
    return chosen


async def _top_up(
    app: App, locked: LockedCustomer, account: AccountView, command: ChargeTopUp
) -> None:
    if not _is_as_agreed(app, account, command):
        await _give_up(app, locked, command, "not_charged")
        return
    order = rules.new_order(
        app.config, command.attempt_id, command.account_id, command.pack, automatic=True
    )
    try:
        async with reporting_refusals(app, _ACTION, command.account_id):
            await linking.recover(app, locked)
            await linking.learn(app, locked, account)
            decision = await sync_customer(app, locked)
            # After a restore, Stripe may know of this attempt though billing does not.
            await review.review_all(app, locked, decision.snapshot)
            if await app.purchases.get(order.id):
                return
            card_id = await charging.card_on_file(app, decision)
            if card_id is None:
                await _give_up(app, locked, command, "no_card")
            else:
                await charging.charge(app, locked, rules.new_purchase(order, clock.now()), card_id)
    except Unavailable as error:
        if not isinstance(error.__cause__, Misconfigured | Rejected):
            raise
        await _give_up(app, locked, command, "not_charged")  # an operator has been told


def _is_as_agreed(app: App, account: AccountView, command: ChargeTopUp) -> bool:
    """The command may have waited for hours."""
    with suppress(Refused):
        pack = app.config.require_pack(command.pack, account.grant)
        return pack.price_micros == command.price_micros
    return False


async def _give_up(
    app: App, locked: LockedCustomer, command: ChargeTopUp, reason: TopUpFailure
) -> None:
    begun = await app.purchases.get(command.attempt_id)
    if begun is None:
        order = Order(
            id=command.attempt_id,
            account_id=command.account_id,
            pack=command.pack,
            units=0,
            price_micros=command.price_micros,
            automatic=True,
        )
        purchase = rules.new_purchase(order, clock.now())
        purchase.failure = reason
        await review.record(app, locked, purchase, PackPayment("closed"))
    elif begun.state == "open":
        await review.review(app, locked, begun)


def _pay_at(app: App, message: str, url: str | None) -> Refused:
    sealed_url = app.sealer.seal(url) if url else None
    return Refused(ErrorCode.CARD_DECLINED, message, sealed_url=sealed_url)
