"""Following billing: a payment opens an account, and each later change reaches the gate."""

import structlog

from keytoll_accounts.accounts import access_rules, changes
from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.keys import keyring
from keytoll_accounts.keys.keyring import KeyOptions
from keytoll_accounts.notices import sending as notices
from keytoll_accounts.sign_in import principals
from keytoll_accounts.sign_in.principals import STRIPE, Actor
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.handlers import atomic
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
        keys=[*ended.keys, *issued.grants.keys], accounts=changes.grants_of(app, account).accounts
    )
    return issued.model_copy(update={"grants": grants})


@atomic
async def note_refused_signup(app: App, command: NoteRefusedSignup) -> None:
    if account := await app.accounts.get(command.account_id):
        await trail.record(app, account, Actor("anonymous", command.client), "signup.refused")
        if await notices.is_first(app, account, f"signup_refused|{clock.now().date()}"):
            notices.notify(app, account, "signup_refused")


async def _follow(app: App, account_id: str, email: str, paid: Subscription) -> Account | None:
    account = await app.accounts.get(account_id) or await _open(app, account_id, email, paid)
    if account is None:
        return None
    before = account.subscription if account.version else None
    starts = paid.subscription_id not in account.welcomed
    if starts and paid.origin.via in _CHECKOUTS and paid.origin.reference:
        app.store.emit(CheckoutFulfilled(account_id=account.id, session_id=paid.origin.reference))
    if before and before.version >= paid.version:
        return account
    account.subscription = paid
    if starts:
        account.welcomed = [paid.subscription_id, *account.welcomed][:_REMEMBERED_SUBSCRIPTIONS]
        await _start(app, account, paid, returning=before is not None)
    await _notify_of_change(app, account, None if starts else before, paid)
    await changes.save(app, account)
    return account


async def _open(app: App, account_id: str, email: str, paid: Subscription) -> Account | None:
    if not await app.reserved_emails.find_one({"_id": email, "account_id": account_id}):
        log.warning("a subscription of an erased account is ignored", account_id=account_id)
        return None
    by_card = paid.origin.via == "card_signup"
    account = Account(
        id=account_id,
        email=email,
        name=paid.origin.name,
        created_at=clock.now(),
        proven=not by_card,
        signup=paid.origin.reference if by_card else None,
        subscription=paid,
    )
    await changes.record_opened(app, account, STRIPE)
    return account


async def _start(app: App, account: Account, paid: Subscription, returning: bool) -> None:
    assignment, via = account.assignment, paid.origin.via
    # Stripe's times are whole seconds.
    if assignment and (
        assignment.since is None or assignment.since.replace(microsecond=0) <= paid.started_at
    ):
        account.assignment = None
    if via == "other" and account.version and not returning:
        return  # an imported customer, who has bought nothing new
    revoked = []
    if via == "emailed_checkout":
        if account.signup and not account.proven:
            account.signup_disowned_at = paid.started_at
        account.proven = True
        revoked = await keyring.unproven_keys(app, account)
        await keyring.revoke(app, account, STRIPE, *revoked)
    has_key = any(key.sealed for key in await keyring.live_keys(app, account))
    viewable = app.config.key_style(access_rules.tier_of(account)).viewable
    if via in _CHECKOUTS and viewable and not await keyring.live_keys(app, account):
        await keyring.issue(app, account, STRIPE, KeyOptions(unproven=not account.proven))
        has_key = True
    await trail.record(app, account, STRIPE, "subscription.started", tier=paid.tier)
    notices.notify(
        app,
        account,
        "welcome",
        tier=paid.tier,
        returning=returning,
        has_key=has_key,
        card_signup=via == "card_signup",
        revoked_keys=len(revoked),
    )


async def _notify_of_change(
    app: App, account: Account, before: Subscription | None, paid: Subscription
) -> None:
    if before is None and paid.origin.via == "other":
        return
    old_tier, old_status = (before.tier, before.status) if before else (paid.tier, "active")
    # While an operator's tier outranks Stripe, the owner's plan and access do not change.
    felt = account.assignment is None
    if paid.tier != old_tier and paid.status != "cancelled":
        await trail.record(app, account, STRIPE, "plan.changed", old_tier=old_tier, tier=paid.tier)
        if felt:
            notices.notify(app, account, "plan_changed", old_tier=old_tier, tier=paid.tier)
    if paid.status == old_status:
        return
    await trail.record(app, account, STRIPE, f"subscription.{paid.status}", tier=paid.tier)
    if paid.status == "cancelled" and felt:
        notices.notify(app, account, "cancelled", tier=paid.tier)
    elif paid.status != "cancelled" and old_status == "active":
        grace = paid.grace_until if paid.status == "past_due" else None
        notices.notify(
            app,
            account,
            "payment_failed",
            tier=paid.tier,
            grace_until=grace.isoformat() if grace else None,
            affects_access=felt and not account.suspended,
        )
