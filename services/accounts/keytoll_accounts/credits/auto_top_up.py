"""Automatic top-ups: accounts decides, one attempt at a time, and billing charges."""

from datetime import timedelta
from decimal import Decimal

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.credits import ledger, rules
from keytoll_accounts.credits.records import PackTerms, TopUpAttempt, Wallet
from keytoll_accounts.notices import sending as notices
from keytoll_accounts.sign_in import principals
from keytoll_accounts.sign_in.principals import STRIPE, Actor
from keytoll_catalog.money import format_micros
from keytoll_catalog.packs import Pack
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging.handlers import atomic
from keytoll_contracts import mails
from keytoll_contracts.credits import ChangedAutoTopUp, ChargeTopUp, SetAutoTopUp, TopUpFailed

# An open attempt blocks the next, so a dead letter must not leave it open for good.
RESEND_AFTER = timedelta(hours=1)
# A fault on the seller's side, such as a missing price in Stripe, does not end at once.
PAUSE_AFTER_FAULT = timedelta(minutes=5)


@atomic
async def set_auto_top_up(app: App, request: SetAutoTopUp) -> ChangedAutoTopUp:
    principal = await principals.identify_to_change(app, request.credential)
    principal.require_unrestricted()
    account, settings = principal.account, request.auto_top_up
    wallet = await app.wallets.get(account.id)
    if settings is None:
        if await turn_off(app, account, wallet, principal.actor):
            await app.wallets.save(wallet)
        return ChangedAutoTopUp()
    pack = app.config.require_pack(settings.pack, access_rules.account_grant(account, app.plans))
    wallet.agreed_terms = PackTerms(price_micros=pack.price_micros, units=pack.units)
    wallet.auto_top_up, wallet.changed_at = settings, clock.now()
    wallet.failures, wallet.paused_until = 0, None
    await trail.record(
        app,
        account,
        principal.actor,
        "auto_top_up.set",
        below=settings.below,
        pack=settings.pack,
        monthly_limit=format_micros(settings.monthly_limit_micros),
    )
    await app.wallets.save(wallet)
    await start_if_due(app, account, wallet, await ledger.balance(app, wallet))
    return ChangedAutoTopUp(auto_top_up=rules.auto_top_up_state(wallet, clock.now()))


async def turn_off(
    app: App, account: Account, wallet: Wallet, actor: Actor, reason: str | None = None
) -> bool:
    """False if it was off. The caller saves the wallet."""
    if wallet.auto_top_up is None:
        return False
    wallet.auto_top_up, wallet.failures = None, 0
    await trail.record(app, account, actor, "auto_top_up.ended", reason=reason)
    return True


def pack_to_buy(app: App, account: Account, wallet: Wallet) -> Pack | None:
    """None while it is off, its pack is not sold, or the account could not use the credits."""
    if wallet.auto_top_up is None:
        return None
    buyer = access_rules.account_grant(account, app.plans)
    try:
        return app.config.require_pack(wallet.auto_top_up.pack, buyer)
    except Refused:
        return None


async def start_if_due(app: App, account: Account, wallet: Wallet, balance: int) -> None:
    settings, pack, now = wallet.auto_top_up, pack_to_buy(app, account, wallet), clock.now()
    if settings is None or not rules.wants_top_up(wallet, balance, now):
        return
    if reason := rules.change_of_terms(wallet, app.config.packs.get(settings.pack)):
        await turn_off(app, account, wallet, Actor("operator"), reason)
        await app.wallets.save(wallet)
        ended = mails.TopUpFailed(pack=settings.pack, reason=reason, tries_left=0, balance=balance)
        notices.notify(app, account, ended)
        return
    if pack is None:
        return
    if not rules.is_within_limit(wallet, pack.price_micros, now):
        limit = format_micros(settings.monthly_limit_micros)
        if await notices.is_first(app, account, f"top_up_limit|{now:%Y-%m}|{limit}"):
            facts = mails.TopUpLimit(monthly_limit=Decimal(limit), balance=balance)
            notices.notify(app, account, facts)
        return
    attempt = TopUpAttempt(
        id=new_id("top"),
        pack=settings.pack,
        price_micros=pack.price_micros,
        started_at=now,
        resend_at=now,
    )
    rules.count_towards_limit(wallet, pack.price_micros, now)
    await send(app, wallet, attempt)


async def send(app: App, wallet: Wallet, attempt: TopUpAttempt) -> None:
    attempt.resend_at = clock.now() + RESEND_AFTER
    wallet.attempt = attempt
    await app.wallets.save(wallet)
    app.store.emit(
        ChargeTopUp(
            account_id=wallet.id,
            attempt_id=attempt.id,
            pack=attempt.pack,
            price_micros=attempt.price_micros,
        )
    )


def note_paid(wallet: Wallet, purchase_id: str) -> None:
    if wallet.attempt and wallet.attempt.id == purchase_id:
        wallet.attempt, wallet.failures = None, 0


@atomic
async def note_failure(app: App, event: TopUpFailed) -> None:
    account = await app.accounts.get(event.account_id)
    wallet = await app.wallets.get(event.account_id)
    attempt = wallet.attempt
    if account is None or attempt is None or attempt.id != event.attempt_id:
        return
    wallet.attempt, wallet.changed_at = None, clock.now()
    rules.take_off_limit(wallet, attempt.price_micros, attempt.started_at)
    if event.reason == "not_charged":
        wallet.paused_until = clock.now() + PAUSE_AFTER_FAULT
    elif wallet.auto_top_up:
        wallet.failures += 1
        facts = mails.TopUpFailed(
            pack=attempt.pack,
            reason=event.reason,
            tries_left=rules.MAX_FAILURES - wallet.failures,
            balance=await ledger.balance(app, wallet),
        )
        notices.notify(app, account, facts)
        await trail.record(app, account, STRIPE, "auto_top_up.failed", reason=event.reason)
        if wallet.failures >= rules.MAX_FAILURES:
            await turn_off(app, account, wallet, STRIPE, "failures")
    await app.wallets.save(wallet)
