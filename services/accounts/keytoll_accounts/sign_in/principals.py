"""Whose credential a request carries, and what its holder may do."""

from dataclasses import dataclass
from datetime import timedelta

from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import Key
from keytoll_chassis import clock, context
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.idempotency import idempotency_ids
from keytoll_contracts.access import Credential
from keytoll_contracts.base import Message, Reply
from keytoll_contracts.errors import ErrorCode

_LAST_USED_STEP = timedelta(minutes=1)


@dataclass(frozen=True)
class Actor:
    """Who did something, as the audit trail names them."""

    name: str
    client: str | None = None  # an IP address


OPERATOR = Actor("operator")
STRIPE = Actor("stripe")


@dataclass(frozen=True)
class Principal:
    account: Account
    key: Key | None  # None for a session
    actor: Actor

    @property
    def is_unproven(self) -> bool:
        """Its key was made before the account's email was verified, so a stranger may hold it."""
        return self.key is not None and self.key.unproven

    def require_unrestricted(self) -> None:
        if self.key and key_rules.is_restricted(self.key):
            bounds = (
                "a budget" if self.key.monthly_budget else "scopes, an expiry or a grace period"
            )
            raise Refused(ErrorCode.FORBIDDEN, f"A key with {bounds} cannot manage the account.")

    def require_unsuspended(self) -> None:
        if self.account.suspended:
            raise Refused(ErrorCode.FORBIDDEN, "This account is suspended.")

    def require_session(self) -> None:
        if self.key:
            raise Refused(
                ErrorCode.AUTHENTICATION_REQUIRED, "Sign in for this. A key is not enough."
            )


async def identify(app: App, credential: Credential) -> Principal:
    if credential.kind == "session":
        session = await app.sessions.get_unexpired(credential.digests[0], clock.now())
        if session is None:
            raise Refused(ErrorCode.AUTHENTICATION_REQUIRED)
        key, account_id, name = None, session.account_id, "session"
    else:
        key = await _use_key(app, credential)
        account_id, name = key.account_id, f"key:{key.id}"
    account = await app.accounts.get(account_id)
    if account is None:
        raise Refused(ErrorCode.AUTHENTICATION_REQUIRED)
    return Principal(account, key, Actor(name, credential.client))


async def _use_key(app: App, credential: Credential) -> Key:
    now = clock.now()
    key = await app.keys.by_digest(credential.digests)
    if key is None or not key_rules.is_live(key, now):
        raise Refused(ErrorCode.AUTHENTICATION_REQUIRED)
    if key.last_used_at is None or now - key.last_used_at > _LAST_USED_STEP:
        key.last_used_at = now
        await app.keys.mark_used(key.id, now)
    return key


async def identify_to_change(app: App, credential: Credential) -> Principal:
    principal = await identify(app, credential)
    await lock_account(app, principal.account)
    return principal


async def lock_account(app: App, account: Account) -> None:
    """Makes transactions on one account conflict, so that each sees what the last one did."""
    await app.accounts.lock(account.id)


async def guard_replay(app: App, message: Message, reply: Reply) -> None:
    """Refuses to repeat a stored reply for a credential that no longer works.

    The exception is a key that this very request rotated or revoked. Its holder may have missed
    the first reply, and has no other way to learn the new key.
    """
    credential = getattr(message, "credential", None)
    if credential is None:
        return
    key = await app.keys.by_digest(credential.digests) if credential.kind == "key" else None
    if key is None or key.ended_by not in idempotency_ids():
        await identify(app, credential)
    elif not await _is_safe_to_repeat(app, reply):
        # `identify` refuses a key that has ended, and the next line one in its grace period.
        principal = await identify(app, credential)
        principal.require_unrestricted()


async def _is_safe_to_repeat(app: App, reply: Reply) -> bool:
    """Not if a thief of the old key could guess the idempotency key, or the new key has ended."""
    idempotency = context.envelope().idempotency
    if idempotency is None or not idempotency.unguessable:
        return False
    if "key" not in reply.data:
        return True
    new_key = await app.keys.get(reply.data["key"]["id"])
    return new_key is None or key_rules.is_live(new_key, clock.now())
