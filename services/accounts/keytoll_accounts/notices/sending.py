"""Mail to an account's owner, sent if the running transaction commits."""

from datetime import timedelta

from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.notices.records import SentNotice, notice_id
from keytoll_chassis import clock
from keytoll_contracts import mails
from keytoll_contracts.notifier import SendNotice

REMEMBERED_FOR = timedelta(days=62)  # past the end of the longest occasion, a month


def notify(app: App, account: Account, facts: mails.Facts) -> None:
    app.store.emit(SendNotice(mail=facts.to_mail(account.email, account.id)))


async def is_first(app: App, account: Account, occasion: str) -> bool:
    """True once for each occasion."""
    notice = SentNotice(id=notice_id(account.id, occasion), expires_at=clock.now() + REMEMBERED_FOR)
    if await app.notices.get(notice.id):
        return False
    await app.notices.save(notice)
    return True
