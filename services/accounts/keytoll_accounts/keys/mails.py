"""Telling an owner of changes to keys, within a bound that no caller can raise."""

from datetime import timedelta

from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import Key
from keytoll_accounts.notices import sending as notices
from keytoll_accounts.notices.records import SentNotice
from keytoll_accounts.sign_in.principals import Actor
from keytoll_chassis import clock
from keytoll_contracts.keys import IssuedKey


async def notify_owner(
    app: App,
    account: Account,
    actor: Actor,
    template: str,
    key: Key | IssuedKey,
    **more: str | None,
) -> None:
    """Each kind of actor has its own allowance, so a stranger cannot silence the others' mail."""
    now = clock.now()
    shown = key.key if isinstance(key, IssuedKey) else key_rules.key_view(key, account, now)
    kind = actor.name.partition(":")[0]
    allowance, most, window = kind, app.config.keys.mails_per_hour, timedelta(hours=1)
    if kind == "key" and shown.unproven:
        # The address may be a bystander's, who never asked for any mail.
        allowance = "unproven"
        most, window = app.config.keys.unproven_mails_per_day, timedelta(days=1)
    record_id = notices.notice_id(account.id, f"key_mails|{allowance}")
    sent = await app.notices.get(record_id)
    if sent is None or sent.expires_at <= now:
        sent = SentNotice(id=record_id, count=0, expires_at=now + window)
    if sent.count >= most:
        return
    sent.count += 1
    await app.notices.save(sent)
    notices.notify(
        app,
        account,
        template,
        key_prefix=shown.key_prefix,
        key_name=shown.name,
        unproven=shown.unproven,
        actor=kind,
        client=actor.client,
        muted_until=sent.expires_at.isoformat() if sent.count == most else None,
        **more,
    )
