"""Mail to an account's owner, sent if the running transaction commits."""

from datetime import timedelta

from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.notices.records import SentNotice
from keytoll_chassis import clock
from keytoll_contracts.notifier import Mail, SendNotice

REMEMBERED_FOR = timedelta(days=62)  # past the end of the longest occasion, a month


def notify(app: App, account: Account, template: str, **facts: str | int | None) -> None:
    mail = Mail(to=account.email, account_id=account.id, template=template, facts=facts)
    app.store.emit(SendNotice(mail=mail))


def notice_id(account_id: str, occasion: str) -> str:
    return f"{account_id}|{occasion}"


async def is_first(app: App, account: Account, occasion: str) -> bool:
    """True once for each occasion."""
    notice = SentNotice(id=notice_id(account.id, occasion), expires_at=clock.now() + REMEMBERED_FOR)
    if await app.notices.get(notice.id):
        return False
    await app.notices.save(notice)
    return True
