"""What time alone brings about: reminders, closed grants, and top-ups that got no answer."""

from functools import partial

from keytoll_accounts.app import App
from keytoll_accounts.credits import auto_top_up, rules
from keytoll_accounts.notices import sending as notices
from keytoll_chassis import clock
from keytoll_contracts import mails

EVERY_SECONDS = 10
_BATCH = 200


async def run(app: App) -> None:
    """Each step looks again in its transaction, so that several replicas can run this at once."""
    now = clock.now()
    for grant in await app.credit_grants.due_for_reminder(now, _BATCH):
        await app.store.transact(partial(_remind, app, grant.id))
    for grant in await app.credit_grants.due_for_review(now, _BATCH):
        await app.store.transact(partial(_review, app, grant.id))
    for wallet in await app.wallets.due_for_resend(now, _BATCH):
        await app.store.transact(partial(_resend, app, wallet.id))


async def _remind(app: App, grant_id: str) -> None:
    grant, now = await app.credit_grants.get(grant_id), clock.now()
    if grant is None or grant.remind_at is None:
        return
    grant.remind_at = None
    await app.credit_grants.save(grant)
    account, left = await app.accounts.get(grant.account_id), rules.remaining(grant, now)
    if account and grant.expires_at and left > 0:
        notices.notify(app, account, mails.CreditsExpiring(units=left, expires_at=grant.expires_at))


async def _review(app: App, grant_id: str) -> None:
    grant, now = await app.credit_grants.get(grant_id), clock.now()
    if grant and grant.review_at and grant.review_at <= now:
        rules.review(grant, now)
        await app.credit_grants.save(grant)


async def _resend(app: App, account_id: str) -> None:
    wallet = await app.wallets.get(account_id)
    if wallet.attempt and wallet.attempt.resend_at <= clock.now():
        await auto_top_up.send(app, wallet, wallet.attempt)
