"""What customers do with their keys."""

from datetime import timedelta

from keytoll_accounts import accounts, audit, callers, key_mails, keyring, standing
from keytoll_accounts.app import App
from keytoll_accounts.callers import Caller
from keytoll_accounts.keyring import Terms
from keytoll_accounts.records import Key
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
    caller = await callers.identify_to_change(app, request.credential)
    caller.require_unrestricted()
    caller.require_unsuspended()
    if request.expires_at and request.expires_at <= clock.now():
        raise Refused(
            ErrorCode.VALIDATION_ERROR, "expires_at: Must be in the future.", "expires_at"
        )
    await _require_room(app, caller)
    unproven = bool(caller.key and caller.key.unproven)
    terms = Terms(request.name, request.scopes, request.expires_at, unproven)
    issued = await keyring.issue(app, caller.account, caller.actor, terms)
    await key_mails.tell_owner(app, caller.account, caller.actor, "key_created", issued)
    return issued


@atomic
async def rotate_key(app: App, request: RotateKey) -> IssuedKey:
    caller = await callers.identify_to_change(app, request.credential)
    caller.require_unsuspended()
    account, now = caller.account, clock.now()
    old = await _key_to_rotate(app, caller, request.key_id)
    if request.grace_seconds:
        await _require_room(app, caller)
    grace_until = now + timedelta(seconds=request.grace_seconds) if request.grace_seconds else None
    terms = Terms(old.name, old.scopes, old.expires_at, old.unproven)
    new, sealed = await keyring.mint(app, account, terms)
    await keyring.end(app, old, grace_until)
    facts = {
        "new_key_prefix": new.prefix,
        "old_key_until": old.grace_until.isoformat() if old.grace_until else None,
    }
    ids = {"key_id": old.id, "key_prefix": old.prefix, "new_key_id": new.id}
    await audit.note(app, account, caller.actor, "key.rotated", **ids, **facts)
    await key_mails.tell_owner(app, account, caller.actor, "key_rotated", old, **facts)
    return IssuedKey(
        account_id=account.id,
        key=standing.key_view(new, account, now),
        sealed_key=sealed,
        old_key_until=old.grace_until,
        grants=keyring.announce(app, old, new),
    )


async def _key_to_rotate(app: App, caller: Caller, key_id: str | None) -> Key:
    if caller.key:
        if key_id not in (None, caller.key.id):
            raise Refused(
                ErrorCode.FORBIDDEN, "A key rotates only itself. Sign in to rotate another."
            )
        if caller.key.grace_until:
            raise Refused(ErrorCode.FORBIDDEN, "This key has been rotated already.")
        return caller.key
    live = await keyring.live_keys(app, caller.account)
    key = next((k for k in live if not k.grace_until and key_id in (None, k.id)), None)
    if key is None:
        raise Refused(ErrorCode.NOT_FOUND, "There is no such live key to rotate.")
    if key_id is None and key.created_at > context.envelope().time:
        # Final, as for the loser of a race that names its key. A retry would end the winner's.
        raise Refused(
            ErrorCode.NOT_FOUND,
            "Another request has just made a newer key, so nothing was rotated. "
            "Name the key to rotate in key_id.",
        )
    return key


@atomic
async def revoke_key(app: App, request: RevokeKey) -> ChangedKeys:
    caller = await callers.identify_to_change(app, request.credential)
    caller.require_unrestricted()
    key = await app.keys.find_one({"_id": request.key_id, "account_id": caller.account.id})
    if key is None:
        raise Refused(ErrorCode.NOT_FOUND, "There is no such key.")
    if caller.key and caller.key.unproven and not key.unproven:
        raise Refused(
            ErrorCode.FORBIDDEN, "An unproven key cannot revoke a key that the owner made."
        )
    if key.revoked_at:
        # The first answer may have been lost before the gate was told.
        return ChangedKeys(grants=Grants(keys=[standing.key_grant(key)]))
    if caller.key is None:
        unproven = await keyring.unproven_keys(app, caller.account)
        if [each.id for each in unproven] == [key.id]:
            await _disown_signup(app, caller)
    grants = await keyring.revoke(app, caller.account, caller.actor, key)
    await key_mails.tell_owner(app, caller.account, caller.actor, "key_revoked", key)
    return ChangedKeys(grants=grants)


@atomic
async def review_keys(app: App, request: ReviewKeys) -> ChangedKeys:
    caller = await callers.identify_to_change(app, request.credential)
    caller.require_session()
    account = caller.account
    if keys := await keyring.unproven_keys(app, account):
        details: dict[str, str | int] = {"decision": request.decision, "keys": len(keys)}
        await audit.note(app, account, caller.actor, "keys.reviewed", **details)
    if request.decision == "keep":
        kept = {"_id": {"$in": [key.id for key in keys]}}
        await app.keys.update_all(kept, {"$set": {"unproven": False}})
        await app.accounts.update({"_id": account.id}, {"$set": {"signup_review_due": False}})
        return ChangedKeys(grants=Grants())
    if keys or account.signup_review_due:
        await _disown_signup(app, caller)
    for key in keys:
        await key_mails.tell_owner(app, account, caller.actor, "key_revoked", key)
    await keyring.revoke(app, account, caller.actor, *keys)
    # Those of an earlier try too, whose answer may have been lost before the gate was told.
    since = {"$gt": clock.now() - timedelta(seconds=app.config.gate.refresh_seconds)}
    ended = await app.keys.find({"account_id": account.id, "ends_at": since, "unproven": True})
    return ChangedKeys(grants=Grants(keys=[standing.key_grant(key) for key in ended]))


async def _disown_signup(app: App, caller: Caller) -> None:
    """Billing removes the cards that were saved before this time, so it is set only once."""
    account = caller.account
    if account.signup is None or account.signup_disowned_at:
        return
    account.signup_disowned_at = clock.now()
    account.signup_review_due = False
    await audit.note(app, account, caller.actor, "signup.disowned")
    await accounts.save(app, account)


@handler
async def reveal_key(app: App, request: RevealKey) -> RevealedKey:
    caller = await callers.identify(app, request.credential)
    caller.require_session()
    for key in await keyring.live_keys(app, caller.account):
        if key.sealed and request.key_id in (None, key.id):
            # Sealed anew, so that an old sealing secret falls out of use.
            sealed = app.sealer.seal(app.sealer.open(key.sealed))
            unchanged = {"_id": key.id, "sealed": key.sealed}
            await app.keys.update(unchanged, {"$set": {"sealed": sealed}})
            details = {"key_id": key.id, "key_prefix": key.prefix}
            await audit.note(app, caller.account, caller.actor, "key.viewed", **details)
            view = standing.key_view(key, caller.account, clock.now())
            return RevealedKey(key=view, sealed_key=sealed)
    raise Refused(
        ErrorCode.NOT_FOUND, "There is no key to show. POST /v1/account/api-keys makes one."
    )


async def _require_room(app: App, caller: Caller) -> None:
    most = app.config.keys.max_live
    if len(await keyring.live_keys(app, caller.account)) >= most:
        raise Refused(
            ErrorCode.TOO_MANY_KEYS, f"An account has at most {most} live keys. Revoke one."
        )
