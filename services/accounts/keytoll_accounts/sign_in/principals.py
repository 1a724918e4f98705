"""Whose credential it is, and what that caller may do."""

from dataclasses import dataclass
from datetime import timedelta

from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import Key
from keytoll_chassis import clock, context
from keytoll_chassis.errors import Refused
from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging.idempotency import idempotency_ids
from keytoll_contracts.access import Credential
from keytoll_contracts.base import Message, Reply
from keytoll_contracts.errors import ErrorCode

_LAST_USED_STEP = timedelta(minutes=1)


@dataclass(frozen=True)
class Actor:
    """Who did something, as the audit trail names them."""

    name: str
    client: str | None = None


OPERATOR = Actor("operator")
STRIPE = Actor("stripe")


@dataclass(frozen=True)
class Principal:
    account: Account
    key: Key | None  # None for a session
    actor: Actor

    def require_unrestricted(self) -> None:
        if self.key and key_rules.is_restricted(self.key):
            raise Refused(
                ErrorCode.FORBIDDEN,
                "A key with scopes, an expiry or a grace period cannot manage the account.",
            )

    def require_unsuspended(self) -> None:
        if self.account.suspended:
            raise Refused(ErrorCode.FORBIDDEN, "This account is suspended.")

    def require_session(self) -> None:
        if self.key:
            raise Refused(
                ErrorCode.AUTHENTICATION_REQUIRED, "Sign in for this. A key is not enough."
            )


async def identify(app: App, credential: Credential) -> Principal:
    now, key, account_id = clock.now(), None, None
    if credential.kind == "session":
        session = await app.sessions.get(credential.digests[0])
        account_id = session.account_id if session and session.expires_at > now else None
    elif (key := await _find_key(app, credential)) and key_rules.is_live(key, now):
        account_id = key.account_id
        if key.last_used_at is None or now - key.last_used_at > _LAST_USED_STEP:
            key.last_used_at = now
            await app.keys.update({"_id": key.id}, {"$max": {"last_used_at": now}})
    if account_id is None or (account := await app.accounts.get(account_id)) is None:
        raise Refused(ErrorCode.AUTHENTICATION_REQUIRED)
    return Principal(account, key, Actor(f"key:{key.id}" if key else "session", credential.client))


async def identify_to_change(app: App, credential: Credential) -> Principal:
    principal = await identify(app, credential)
    await lock_account(app, principal.account)
    return principal


async def lock_account(app: App, account: Account) -> None:
    """Makes transactions on one account conflict, so that each sees what the last one did."""
    await app.accounts.update({"_id": account.id}, {"$set": {"turn": new_id("turn")}})


async def guard_replay(app: App, message: Message, reply: Reply) -> None:
    """A recorded reply is for a credential that still works, or for the key that it ended."""
    if (credential := getattr(message, "credential", None)) is None:
        return
    key = await _find_key(app, credential) if credential.kind == "key" else None
    if key is None or key.ended_by not in idempotency_ids():
        await identify(app, credential)
        return
    idempotency = context.envelope().idempotency
    returned = await app.keys.get(reply.data["key"]["id"]) if "key" in reply.data else None
    if not (idempotency and idempotency.unguessable) or (
        returned and not key_rules.is_live(returned, clock.now())
    ):
        (await identify(app, credential)).require_unrestricted()  # refuses it, dead or in grace


async def _find_key(app: App, credential: Credential) -> Key | None:
    return await app.keys.find_one({"digests": {"$in": credential.digests}})
