"""Following billing: a payment opens an account, and each later change reaches the gate."""

import structlog

from keytoll_accounts.accounts import access_rules, changes
from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.credits import ledger
from keytoll_accounts.keys import keyring
from keytoll_accounts.keys.keyring import KeyOptions
from keytoll_accounts.notices import sending as notices
from keytoll_accounts.sign_in import principals
from keytoll_accounts.sign_in.principals import STRIPE, Actor
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.handlers import atomic
from keytoll_contracts import mails
from keytoll_contracts.access import Grants
from keytoll_contracts.accounts import (
    AppliedSubscription,
    ApplySubscription,
    CheckoutFulfilled,
    IssueSignupKey,
    NoteRefusedSignup,
)
from keytoll_contracts.billing import SubscriptionChanged
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import IssuedKey
from keytoll_contracts.subscription import Subscription

log = structlog.get_logger()

_CHECKOUTS = ("emailed_checkout", "checkout")
_REMEMBERED_SUBSCRIPTIONS = 20


@atomic
async def follow_subscription(app: App, event: SubscriptionChanged) -> None:
    await _follow(app, event.account_id, event.email, event.subscription)


@atomic
async def apply_subscription(app: App, request: ApplySubscription) -> AppliedSubscription:
    account = await _follow(app, request.account_id, request.email, request.subscription)
    return AppliedSubscription(grants=changes.grants_of(app, account) if account else Grants())


@atomic
async def issue_signup_key(app: App, request: IssueSignupKey) -> IssuedKey:
    account = await _follow(app, request.account_id, request.email, request.subscription)
    reference = request.subscription.origin.reference
    if account is None or account.proven or reference is None or account.signup != reference:
        raise Refused(ErrorCode.SIGNUP_REFUSED)
    await principals.lock_account(app, account)
    actor = Actor("anonymous", request.client)
    ended = await keyring.revoke(app, account, actor, *await keyring.unproven_keys(app, account))
    issued = await keyring.issue(app, account, actor, KeyOptions(unproven=True))
    grants = Grants(
        keys=[*ended.keys, *issued.grants.keys],
        accounts=changes.grants_of(app, account).accounts,
        credits=await ledger.for_the_gate(app, [account.id]),
    )
    return IssuedKey(
        account_id=account.id, key=issued.key, sealed_key=issued.sealed_key, grants=grants
    )


@atomic
async def note_refused_signup(app: App, command: NoteRefusedSignup) -> None:
    if account := await app.accounts.get(command.account_id):
        await trail.record(app, account, Actor("anonymous", command.client), "signup.refused")
        if await notices.is_first(app, account, f"signup_refused|{clock.now().date()}"):
            notices.notify(app, account, mails.SignupRefused())


async def _follow(
    app: App, account_id: str, email: str, subscription: Subscription
) -> Account | None:
    account = await app.accounts.get(account_id) or await _open(
        app, account_id, email, subscription
    )
    if account is None:
        return None
    # An account that `_open` has just made has never been saved, so its version is 0.
    before = account.subscription if account.version > 0 else None
    starts = subscription.subscription_id not in account.welcomed
    if starts and subscription.origin.via in _CHECKOUTS and subscription.origin.reference:
        app.store.emit(
            CheckoutFulfilled(account_id=account.id, session_id=subscription.origin.reference)
        )
    if before and before.version >= subscription.version:
        return account
    account.subscription = subscription
    if starts:
        account.welcomed = [subscription.subscription_id, *account.welcomed][
            :_REMEMBERED_SUBSCRIPTIONS
        ]
        await _start(app, account, subscription, returning=before is not None)
    await _notify_of_change(app, account, None if starts else before, subscription)
    await changes.save(app, account)
    return account


async def _open(
    app: App, account_id: str, email: str, subscription: Subscription
) -> Account | None:
    reserved = await app.reserved_emails.get(email)
    if reserved is None or reserved.account_id != account_id:
        log.warning("a subscription of an erased account is ignored", account_id=account_id)
        return None
    by_card = subscription.origin.via == "card_signup"
    account = Account(
        id=account_id,
        email=email,
        name=subscription.origin.name,
        created_at=clock.now(),
        proven=not by_card,
        signup=subscription.origin.reference if by_card else None,
        subscription=subscription,
    )
    await changes.record_opened(app, account, STRIPE)
    if by_card:
        await ledger.add_signup_credits(app, account)
    return account


async def _start(app: App, account: Account, subscription: Subscription, returning: bool) -> None:
    assignment, via = account.assignment, subscription.origin.via
    # A subscription ends a tier that was assigned before it. Stripe's times are whole seconds.
    if assignment and (
        assignment.since is None
        or assignment.since.replace(microsecond=0) <= subscription.started_at
    ):
        account.assignment = None
    if via == "other" and account.version > 0 and not returning:
        return  # an imported customer, who has bought nothing new
    revoked = []
    if via == "emailed_checkout":
        if account.signup and not account.proven:
            account.signup_disowned_at = subscription.started_at
        account.proven = True
        revoked = await keyring.unproven_keys(app, account)
        await keyring.revoke(app, account, STRIPE, *revoked)
    has_key = any(key.sealed for key in await keyring.live_keys(app, account))
    viewable = app.config.key_style(access_rules.tier_of(account)).viewable
    if via in _CHECKOUTS and viewable and not await keyring.live_keys(app, account):
        await keyring.issue(app, account, STRIPE, KeyOptions(unproven=not account.proven))
        has_key = True
    await trail.record(app, account, STRIPE, "subscription.started", tier=subscription.tier)
    notices.notify(
        app,
        account,
        mails.Welcome(
            tier=subscription.tier,
            returning=returning,
            has_key=has_key,
            card_signup=via == "card_signup",
            revoked_keys=len(revoked),
        ),
    )


async def _notify_of_change(
    app: App, account: Account, before: Subscription | None, subscription: Subscription
) -> None:
    if before is None and subscription.origin.via == "other":
        return
    old_tier = before.tier if before else subscription.tier
    old_status = before.status if before else "active"
    # While an operator's tier outranks Stripe, the owner's plan and access do not change.
    affects_access = account.assignment is None
    if subscription.tier != old_tier and subscription.status != "cancelled":
        await trail.record(
            app, account, STRIPE, "plan.changed", old_tier=old_tier, tier=subscription.tier
        )
        if affects_access:
            notices.notify(
                app, account, mails.PlanChanged(old_tier=old_tier, tier=subscription.tier)
            )
    elif before and before.unpaid_tier and not subscription.unpaid_tier and affects_access:
        failed = mails.UpgradeFailed(tier=subscription.tier, wanted_tier=before.unpaid_tier)
        if subscription.status != "cancelled":
            notices.notify(app, account, failed)
    if subscription.status == old_status:
        return
    await trail.record(
        app, account, STRIPE, f"subscription.{subscription.status}", tier=subscription.tier
    )
    if subscription.status == "cancelled" and affects_access:
        notices.notify(app, account, mails.Cancelled(tier=subscription.tier))
    elif subscription.status != "cancelled" and old_status == "active":
        grace = subscription.grace_until if subscription.status == "past_due" else None
        notices.notify(
            app,
            account,
            mails.PaymentFailed(
                tier=subscription.tier,
                grace_until=grace,
                affects_access=affects_access and not account.suspended,
            ),
        )
