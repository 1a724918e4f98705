"""Making and ending keys, inside a transaction, for whoever has the right to."""

import secrets
from dataclasses import dataclass
from datetime import datetime

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.accounts.records import NEVER, Account
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import Key
from keytoll_accounts.sign_in.principals import Actor
from keytoll_catalog.key_styles import KeyStyle
from keytoll_chassis import clock
from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging.idempotency import idempotency_ids
from keytoll_contracts.access import Grants
from keytoll_contracts.keys import GrantsChanged, IssuedKey

SHOWN_CHARACTERS = 4


@dataclass(frozen=True)
class KeyOptions:
    name: str | None = None
    scopes: list[str] | None = None
    expires_at: datetime | None = None
    unproven: bool = False
    monthly_budget: int | None = None
    budget_id: str | None = None  # to go on with another key's budget


def generate(style: KeyStyle) -> str:
    draw = secrets.token_hex if style.encoding == "hex" else secrets.token_urlsafe
    return style.prefix + draw(style.length)[: style.length]


async def live_keys(app: App, account: Account) -> list[Key]:
    """Newest first. There are at most `keys.max_live`."""
    now = clock.now()
    found = await app.keys.ending_after(account.id, now)
    live = (key for key in found if key_rules.is_live(key, now))
    return sorted(live, key=lambda key: key.id, reverse=True)


async def mint(app: App, account: Account, options: KeyOptions) -> tuple[Key, str]:
    """The stored key, and its secret sealed for the reply."""
    style = app.config.key_style(access_rules.tier_of(account))
    secret = generate(style)
    sealed = app.sealer.seal(secret)
    key_id = new_id("key")
    key = Key(
        id=key_id,
        account_id=account.id,
        digests=app.peppers.digests(secret.encode()),
        prefix=secret[: len(style.prefix) + SHOWN_CHARACTERS],
        sealed=sealed if style.viewable else None,
        name=options.name,
        scopes=options.scopes,
        monthly_budget=options.monthly_budget,
        budget_id=(options.budget_id or key_id) if options.monthly_budget else None,
        unproven=options.unproven,
        created_at=clock.now(),
        expires_at=options.expires_at,
        ends_at=options.expires_at or NEVER,
    )
    await app.keys.insert(key)
    return key, sealed


async def issue(app: App, account: Account, actor: Actor, options: KeyOptions) -> IssuedKey:
    key, sealed = await mint(app, account, options)
    await trail.record(app, account, actor, "key.created", key_id=key.id, key_prefix=key.prefix)
    view = key_rules.key_view(key, account, clock.now())
    return IssuedKey(account_id=account.id, key=view, sealed_key=sealed, grants=announce(app, key))


async def end(app: App, key: Key, grace_until: datetime | None = None) -> None:
    if grace_until:
        key.ends_at = key.grace_until = min(grace_until, key.ends_at)
    else:
        key.revoked_at = clock.now()
        key.ends_at = min(key.revoked_at, key.ends_at)
    key.sealed = None
    key.ended_by = idempotency_ids()[0]
    key.version += 1
    await app.keys.save(key)


async def revoke(app: App, account: Account, actor: Actor, *keys: Key) -> Grants:
    for key in keys:
        await end(app, key)
        await trail.record(app, account, actor, "key.revoked", key_id=key.id, key_prefix=key.prefix)
    return announce(app, *keys)


async def unproven_keys(app: App, account: Account) -> list[Key]:
    return [key for key in await live_keys(app, account) if key.unproven]


def announce(app: App, *keys: Key) -> Grants:
    grants = Grants(keys=[key_rules.key_grant(key) for key in keys])
    if keys:
        app.store.emit(GrantsChanged(grants=grants))
    return grants
