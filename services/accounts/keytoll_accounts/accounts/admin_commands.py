"""What operators do to an account."""

from keytoll_accounts.accounts import access_rules, changes
from keytoll_accounts.accounts.records import Account, Assignment
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.keys import keyring
from keytoll_accounts.keys import mails as key_mails
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.keyring import KeyOptions
from keytoll_accounts.sign_in import principals
from keytoll_accounts.sign_in.principals import OPERATOR
from keytoll_catalog.limits import overridden, why_invalid
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.handlers import atomic
from keytoll_contracts.access import Grants, Limits
from keytoll_contracts.accounts import ChangedAccount
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import IssuedKey
from keytoll_contracts.support import (
    CreateAccount,
    EndedKey,
    RevokeAnyKey,
    SetAccount,
    SetSuspension,
)


async def find_account(app: App, id_or_email: str) -> Account:
    if "@" in id_or_email:
        account = await app.accounts.by_email(id_or_email)
    else:
        account = await app.accounts.get(id_or_email)
    if account is None:
        raise Refused(ErrorCode.NOT_FOUND, f"There is no account {id_or_email}.")
    return account


def assign(app: App, tier: str) -> Assignment:
    if tier not in app.config.tiers:
        tiers = ", ".join(app.config.tiers)
        raise Refused(ErrorCode.VALIDATION_ERROR, f"Unknown tier. The tiers are: {tiers}.", "tier")
    return Assignment(tier=tier, since=clock.now())


@atomic
async def create_account(app: App, request: CreateAccount) -> IssuedKey:
    account = Account(
        id=await changes.reserve_id(app, request.email),
        email=request.email,
        name=request.name,
        created_at=clock.now(),
        proven=True,
        assignment=assign(app, request.tier),
    )
    if await app.accounts.get(account.id):
        raise Refused(
            ErrorCode.SIGNUP_REFUSED, f"{request.email} has an account already: {account.id}."
        )
    await changes.save(app, account)
    await changes.record_opened(app, account, OPERATOR)
    return await keyring.issue(app, account, OPERATOR, KeyOptions())


@atomic
async def set_account(app: App, request: SetAccount) -> ChangedAccount:
    account = await find_account(app, request.account)
    old_tier = access_rules.tier_of(account)
    if request.lift_tier:
        if account.subscription is None:
            raise Refused(
                ErrorCode.VALIDATION_ERROR,
                "The account has never subscribed, so it would have no tier. Suspend it instead.",
            )
        account.assignment = None
    if request.tier:
        account.assignment = assign(app, request.tier)
    ended = await changes.end_own_limits(app, account, old_tier, OPERATOR)
    kept = Limits() if request.lift_limits else account.own_limits
    account.own_limits = overridden(kept, request.limits)
    cause = why_invalid(request.limits, access_rules.limits_of(account, app.plans))
    if cause:
        raise Refused(ErrorCode.VALIDATION_ERROR, cause)
    own = account.own_limits.model_dump(exclude_none=True)
    await trail.record(
        app, account, OPERATOR, "account.set", tier=access_rules.tier_of(account), **own
    )
    changed = await changes.save(app, account, keep_own_limits=True)
    return ChangedAccount(account=changed.account, grants=changed.grants, ended_limits=ended)


@atomic
async def set_suspension(app: App, request: SetSuspension) -> ChangedAccount:
    account = await find_account(app, request.account)
    if account.closed:
        raise Refused(
            ErrorCode.FORBIDDEN, "This account is being deleted. Delete it again to finish."
        )
    if account.suspended != request.suspended:
        action = "account.suspended" if request.suspended else "account.resumed"
        await trail.record(app, account, OPERATOR, action, reason=request.reason)
    account.suspended = request.suspended
    return await changes.save(app, account)


@atomic
async def revoke_any_key(app: App, request: RevokeAnyKey) -> EndedKey:
    if request.key_id:
        key = await app.keys.get(request.key_id)
    else:
        key = await app.keys.by_digest(request.digests)
    if key is None:
        raise Refused(ErrorCode.NOT_FOUND, "There is no such key.")
    account = await find_account(app, key.account_id)
    await principals.lock_account(app, account)
    already = key.revoked_at is not None
    if already:
        # The first answer may have been lost before the gate was told.
        grants = Grants(keys=[key_rules.key_grant(key)])
    else:
        grants = await keyring.revoke(app, account, OPERATOR, key)
        await key_mails.notify_revoked(app, account, OPERATOR, key)
    view = key_rules.key_view(key, account, clock.now())
    return EndedKey(
        account_id=account.id, email=account.email, key=view, already=already, grants=grants
    )
