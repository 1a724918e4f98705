"""What customers do with their keys."""

from datetime import timedelta

from keytoll_accounts.accounts import changes
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.keys import keyring
from keytoll_accounts.keys import mails as key_mails
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.keyring import KeyOptions
from keytoll_accounts.keys.records import Key
from keytoll_accounts.sign_in import principals
from keytoll_accounts.sign_in.principals import Principal
from keytoll_chassis import clock, context
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.handlers import atomic, handler
from keytoll_contracts.access import Grants
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import (
    ChangedKeys,
    CreateKey,
    IssuedKey,
    RevealedKey,
    RevealKey,
    ReviewKeys,
    RevokeKey,
    RotateKey,
)


@atomic
async def create_key(app: App, request: CreateKey) -> IssuedKey:
    principal = await principals.identify_to_change(app, request.credential)
    principal.require_unrestricted()
    principal.require_unsuspended()
    if request.expires_at and request.expires_at <= clock.now():
        raise Refused(
            ErrorCode.VALIDATION_ERROR, "expires_at: Must be in the future.", "expires_at"
        )
    await _require_room(app, principal)
    options = KeyOptions(
        request.name,
        request.scopes,
        request.expires_at,
        principal.is_unproven,
        request.monthly_budget,
    )
    issued = await keyring.issue(app, principal.account, principal.actor, options)
    await key_mails.notify_created(app, principal.account, principal.actor, issued.key)
    return issued


@atomic
async def rotate_key(app: App, request: RotateKey) -> IssuedKey:
    app.config.require_grace(request.grace_seconds)
    principal = await principals.identify_to_change(app, request.credential)
    principal.require_unsuspended()
    account, now = principal.account, clock.now()
    old = await _key_to_rotate(app, principal, request.key_id)
    grace_until = None
    if request.grace_seconds:
        await _require_room(app, principal)
        grace_until = now + timedelta(seconds=request.grace_seconds)
    options = KeyOptions(
        old.name, old.scopes, old.expires_at, old.unproven, old.monthly_budget, old.budget_id
    )
    new, sealed = await keyring.mint(app, account, options)
    await keyring.end(app, old, grace_until)
    await trail.record(
        app,
        account,
        principal.actor,
        "key.rotated",
        key_id=old.id,
        key_prefix=old.prefix,
        new_key_id=new.id,
        new_key_prefix=new.prefix,
        old_key_until=old.grace_until.isoformat() if old.grace_until else None,
    )
    await key_mails.notify_rotated(app, account, principal.actor, old, new)
    return IssuedKey(
        account_id=account.id,
        key=key_rules.key_view(new, account, now),
        sealed_key=sealed,
        old_key_until=old.grace_until,
        grants=keyring.announce(app, old, new),
    )


async def _key_to_rotate(app: App, principal: Principal, key_id: str | None) -> Key:
    if principal.key:
        if key_id not in (None, principal.key.id):
            raise Refused(
                ErrorCode.FORBIDDEN, "A key rotates only itself. Sign in to rotate another."
            )
        if principal.key.grace_until:
            raise Refused(ErrorCode.FORBIDDEN, "This key has been rotated already.")
        return principal.key
    live = await keyring.live_keys(app, principal.account)
    key = next((k for k in live if not k.grace_until and key_id in (None, k.id)), None)
    if key is None:
        raise Refused(ErrorCode.NOT_FOUND, "There is no such live key to rotate.")
    if key_id is None and key.created_at > context.envelope().time:
        # Two rotations raced, and this one lost. Going on would end the key that the other has
        # just returned, so the refusal is one that clients do not retry.
        raise Refused(
            ErrorCode.NOT_FOUND,
            "Another request has just made a newer key, so nothing was rotated. "
            "Name the key to rotate in key_id.",
        )
    return key


@atomic
async def revoke_key(app: App, request: RevokeKey) -> ChangedKeys:
    principal = await principals.identify_to_change(app, request.credential)
    principal.require_unrestricted()
    key = await app.keys.get(request.key_id)
    if key is None or key.account_id != principal.account.id:
        raise Refused(ErrorCode.NOT_FOUND, "There is no such key.")
    if principal.is_unproven and not key.unproven:
        raise Refused(
            ErrorCode.FORBIDDEN, "An unproven key cannot revoke a key that the owner made."
        )
    if key.revoked_at:
        # The first answer may have been lost before the gate was told.
        return ChangedKeys(grants=Grants(keys=[key_rules.key_grant(key)]))
    if principal.key is None:
        unproven = await keyring.unproven_keys(app, principal.account)
        if [each.id for each in unproven] == [key.id]:
            await _disown_signup(app, principal)
    grants = await keyring.revoke(app, principal.account, principal.actor, key)
    await key_mails.notify_revoked(app, principal.account, principal.actor, key)
    return ChangedKeys(grants=grants)


@atomic
async def review_keys(app: App, request: ReviewKeys) -> ChangedKeys:
    principal = await principals.identify_to_change(app, request.credential)
    principal.require_session()
    account = principal.account
    if keys := await keyring.unproven_keys(app, account):
        details: dict[str, str | int] = {"decision": request.decision, "keys": len(keys)}
        await trail.record(app, account, principal.actor, "keys.reviewed", **details)
    if request.decision == "keep":
        await app.keys.mark_proven([key.id for key in keys])
        await app.accounts.mark_signup_reviewed(account.id)
        return ChangedKeys(grants=Grants())
    if keys or account.signup_review_due:
        await _disown_signup(app, principal)
    for key in keys:
        await key_mails.notify_revoked(app, account, principal.actor, key)
    await keyring.revoke(app, account, principal.actor, *keys)
    # Include keys that an earlier try revoked: its reply may never have reached the gate.
    since = clock.now() - timedelta(seconds=app.config.gate.refresh_seconds)
    ended = await app.keys.unproven_ending_after(account.id, since)
    return ChangedKeys(grants=Grants(keys=[key_rules.key_grant(key) for key in ended]))


async def _disown_signup(app: App, principal: Principal) -> None:
    """Billing removes the cards that were saved before this time, so it is set only once."""
    account = principal.account
    if account.signup is None or account.signup_disowned_at:
        return
    account.signup_disowned_at = clock.now()
    account.signup_review_due = False
    await trail.record(app, account, principal.actor, "signup.disowned")
    await changes.save(app, account)


@handler
async def reveal_key(app: App, request: RevealKey) -> RevealedKey:
    principal = await principals.identify(app, request.credential)
    principal.require_session()
    for key in await keyring.live_keys(app, principal.account):
        if key.sealed and request.key_id in (None, key.id):
            # Sealed anew, so that an old sealing secret falls out of use.
            sealed = app.sealer.seal(app.sealer.open(key.sealed))
            await app.keys.reseal(key, sealed)
            details = {"key_id": key.id, "key_prefix": key.prefix}
            await trail.record(app, principal.account, principal.actor, "key.viewed", **details)
            view = key_rules.key_view(key, principal.account, clock.now())
            return RevealedKey(key=view, sealed_key=sealed)
    raise Refused(
        ErrorCode.NOT_FOUND, "There is no key to show. POST /v1/account/api-keys makes one."
    )


async def _require_room(app: App, principal: Principal) -> None:
    max_live = app.config.keys.max_live
    if len(await keyring.live_keys(app, principal.account)) >= max_live:
        raise Refused(
            ErrorCode.TOO_MANY_KEYS, f"An account has at most {max_live} live keys. Revoke one."
        )
