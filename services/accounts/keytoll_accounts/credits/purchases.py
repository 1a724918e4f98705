"""Following billing: a payment makes a grant, and a refund or a dispute changes its worth."""

import structlog

from keytoll_accounts.accounts.admin_commands import find_account
from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.credits import auto_top_up, ledger, rules
from keytoll_accounts.credits.records import Adjustment, Grant, Wallet
from keytoll_accounts.notices import sending as notices
from keytoll_accounts.sign_in.principals import STRIPE
from keytoll_chassis import clock
from keytoll_chassis.messaging.handlers import atomic
from keytoll_contracts import mails
from keytoll_contracts.access import Grants
from keytoll_contracts.credits import AppliedPurchase, ApplyPurchase, Purchase, PurchaseChanged

log = structlog.get_logger()


@atomic
async def follow_purchase(app: App, event: PurchaseChanged) -> None:
    account = await app.accounts.get(event.purchase.account_id)
    if account is None:
        log.warning("a purchase of an erased account is ignored", purchase_id=event.purchase.id)
        return
    await _follow(app, account, event.purchase)


@atomic
async def apply_purchase(app: App, request: ApplyPurchase) -> AppliedPurchase:
    purchase = request.purchase
    await _follow(app, await find_account(app, purchase.account_id), purchase)
    return AppliedPurchase(
        account_id=purchase.account_id,
        purchase_id=purchase.id,
        grants=Grants(credits=await ledger.for_the_gate(app, [purchase.account_id])),
    )


async def _follow(app: App, account: Account, purchase: Purchase) -> None:
    wallet, grant = await app.wallets.get(account.id), await app.credit_grants.get(purchase.id)
    if grant is None:
        grant = _new_grant(purchase)
        auto_top_up.note_paid(wallet, purchase.id)
        await ledger.add(app, account, wallet, grant, STRIPE)
    elif purchase.version <= grant.purchase_version:
        return
    await _adjust(app, account, wallet, grant, purchase)


def _new_grant(purchase: Purchase) -> Grant:
    return Grant(
        id=purchase.id,
        account_id=purchase.account_id,
        source="auto_top_up" if purchase.automatic else "purchase",
        units=purchase.units,
        created_at=purchase.paid_at,
        expires_at=purchase.expires_at,
        pack=purchase.pack,
        price_micros=purchase.price_micros,
    )


def _replacement(expired: Grant, units: int) -> Grant:
    return Grant(
        id=f"{expired.id}_restored_{len(expired.adjustments)}",
        account_id=expired.account_id,
        source=expired.source,
        units=units,
        created_at=clock.now(),
        pack=expired.pack,
    )


async def _adjust(
    app: App, account: Account, wallet: Wallet, grant: Grant, purchase: Purchase
) -> None:
    grant.purchase_version = purchase.version
    grant.invoice_id = purchase.invoice_id or grant.invoice_id
    taken_back = purchase.units - purchase.units_kept
    newly_taken = taken_back - rules.taken_back(grant)
    if newly_taken == 0:
        await app.credit_grants.save(grant)
        return
    was_disputed = grant.adjustments[-1].disputed_units if grant.adjustments else 0
    disputed = purchase.disputed_units > was_disputed
    grant.adjustments.append(
        Adjustment(
            time=clock.now(),
            taken_back=taken_back,
            refunded_units=purchase.refunded_units,
            disputed_units=purchase.disputed_units,
            overdrawn=rules.overdrawn_after(grant, newly_taken),
        )
    )
    if newly_taken < 0:
        action = "credits.restored"
    elif disputed:
        action = "credits.disputed"
    else:
        action = "credits.refunded"
    await trail.record(app, account, STRIPE, action, grant_id=grant.id, units=abs(newly_taken))
    # Or the card whose holder has just disputed a charge would be charged again.
    turned_off = disputed and await auto_top_up.turn_off(app, account, wallet, STRIPE, "dispute")
    await ledger.save(app, wallet, grant, adds_credits=newly_taken < 0)
    if units := rules.lost_to_expiry(grant, clock.now()):
        await ledger.add(app, account, wallet, _replacement(grant, units), STRIPE)
    if newly_taken > 0:
        facts = mails.CreditsTakenBack(
            units=newly_taken,
            disputed=disputed,
            balance=await ledger.balance(app, wallet),
            auto_top_up_ended=turned_off,
        )
        notices.notify(app, account, facts)
