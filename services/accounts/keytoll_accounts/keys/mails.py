"""Mailing an owner about changes to keys, up to a limit that no caller can raise."""

from datetime import datetime, timedelta
from typing import TypedDict, cast

from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import Key
from keytoll_accounts.notices import sending as notices
from keytoll_accounts.notices.records import SentNotice, notice_id
from keytoll_accounts.sign_in.principals import Actor
from keytoll_chassis import clock
from keytoll_contracts import mails
from keytoll_contracts.keys import KeyView


class _KeyChange(TypedDict):
    """The facts that all three mails have."""

    key_prefix: str
    key_name: str | None
    actor: mails.KeyActor
    client: str | None
    unproven: bool
    muted_until: datetime | None


async def notify_created(app: App, account: Account, actor: Actor, key: KeyView) -> None:
    change = await _count_mail(app, account, actor, key)
    if change:
        notices.notify(app, account, mails.KeyCreated(**change))


async def notify_revoked(app: App, account: Account, actor: Actor, key: Key) -> None:
    change = await _count_mail(app, account, actor, key_rules.key_view(key, account, clock.now()))
    if change:
        notices.notify(app, account, mails.KeyRevoked(**change))


async def notify_rotated(app: App, account: Account, actor: Actor, old: Key, new: Key) -> None:
    change = await _count_mail(app, account, actor, key_rules.key_view(old, account, clock.now()))
    if change:
        facts = mails.KeyRotated(**change, new_key_prefix=new.prefix, old_key_until=old.grace_until)
        notices.notify(app, account, facts)


async def _count_mail(app: App, account: Account, actor: Actor, key: KeyView) -> _KeyChange | None:
    """Counts one mail and returns its facts, or None if the limit has been reached.

    Each kind of actor has its own limit, so that a stranger cannot silence the others' mail.
    """
    now = clock.now()
    kind = cast(mails.KeyActor, actor.name.partition(":")[0])
    if kind == "key" and key.unproven:
        # The email may belong to a bystander, who never asked for any mail.
        record_id = notice_id(account.id, "key_mails|unproven")
        max_mails, window = app.config.keys.unproven_mails_per_day, timedelta(days=1)
    else:
        record_id = notice_id(account.id, f"key_mails|{kind}")
        max_mails, window = app.config.keys.mails_per_hour, timedelta(hours=1)
    sent = await app.notices.get(record_id)
    if sent is None or sent.expires_at <= now:
        sent = SentNotice(id=record_id, count=0, expires_at=now + window)
    if sent.count >= max_mails:
        return None
    sent.count += 1
    await app.notices.save(sent)
    return _KeyChange(
        key_prefix=key.key_prefix,
        key_name=key.name,
        actor=kind,
        client=actor.client,
        unproven=key.unproven,
        muted_until=sent.expires_at if sent.count == max_mails else None,
    )
