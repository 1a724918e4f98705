"""The trail of who did what to an account's keys, plan and sign-in."""

from datetime import timedelta

from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.audit.records import AuditRecord
from keytoll_accounts.sign_in import principals
from keytoll_chassis import clock, context
from keytoll_chassis.ids import new_id
from keytoll_contracts.accounts import AuditEntry, AuditPage

KEPT_FOR = timedelta(days=2 * 366)


async def record(
    app: App, account: Account, actor: principals.Actor, action: str, **details: str | int | None
) -> None:
    await app.audit.insert(new_entry(account, actor, action, **details))


def new_entry(
    account: Account, actor: principals.Actor, action: str, **details: str | int | None
) -> AuditRecord:
    now = clock.now()
    return AuditRecord(
        id=new_id("aud"),
        account_id=account.id,
        time=now,
        action=action,
        actor=actor.name,
        client=actor.client,
        request_id=context.request_id.get(),
        details=details,
        expires_at=now + KEPT_FOR,
    )


async def page(
    app: App, account_id: str, limit: int, after: str | None = None, hide_ips: bool = False
) -> AuditPage:
    """Newest first."""
    found = await app.audit.newest(account_id, limit + 1, before=after)
    if hide_ips:
        for each in found:
            each.client = None
    entries = [AuditEntry.model_validate(each.model_dump()) for each in found[:limit]]
    return AuditPage(entries=entries, next=entries[-1].id if len(found) > limit else None)
