"""The mail at 80% and 100% of a quota. It comes again for a larger quota, a few times at most."""

from decimal import Decimal
from functools import partial

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.app import App
from keytoll_accounts.credits import ledger
from keytoll_accounts.notices import sending as notices
from keytoll_accounts.notices.records import SentNotice, notice_id
from keytoll_catalog.allowances import warnings_reached
from keytoll_catalog.money import format_micros
from keytoll_chassis import clock
from keytoll_contracts import mails
from keytoll_contracts.gateway import QuotaLevel, UsageCounted

MAX_MAILS = 5  # at each percentage, in one day or month


async def warn_of_quotas(app: App, event: UsageCounted) -> None:
    reached = {
        notice_id(one.account_id, f"{level.quota}|{level.period}|{percent}"): (
            one.account_id,
            level,
            percent,
        )
        for one in event.accounts
        for level in one.levels
        for percent in warnings_reached(level.used, level.limit)
    }
    if not reached:
        return
    sent = await app.notices.by_ids(list(reached))
    for record_id, (account_id, level, percent) in reached.items():
        if _is_new_quota(sent.get(record_id), level):
            await app.store.transact(partial(_warn, app, record_id, account_id, level, percent))


def _is_new_quota(sent: SentNotice | None, level: QuotaLevel) -> bool:
    """Only a larger one is new, so a late report or a move back and forth sends nothing."""
    if sent is None or sent.limit is None:
        return True
    return level.limit > sent.limit and sent.mails < MAX_MAILS


async def _warn(app: App, record_id: str, account_id: str, level: QuotaLevel, percent: int) -> None:
    account, sent = await app.accounts.get(account_id), await app.notices.get(record_id)
    if account is None or not _is_new_quota(sent, level):
        return
    if sent and sent.limit is None:
        # Release 0.1 did not store which quota its mail was for, so assume that it was this one.
        sent.limit = level.limit
        await app.notices.save(sent)
        return
    if sent is None:
        sent = SentNotice(id=record_id, expires_at=clock.now() + notices.REMEMBERED_FOR, mails=0)
    sent.limit = level.limit
    sent.mails += 1
    await app.notices.save(sent)
    price = access_rules.limits_of(account, app.plans).overage_micros
    overage_price = None
    if price and level.quota == "month":
        overage_price = Decimal(format_micros(price))
    balance = 0
    if level.quota == "month":
        balance = await ledger.balance(app, await app.wallets.get(account_id))
    facts = mails.Quota(
        balance=balance,
        can_buy=level.quota == "month" and bool(app.config.packs),
        percent=percent,
        quota=level.quota,
        used=level.used,
        limit=level.limit,
        overage_price=overage_price,
        can_upgrade=access_rules.can_upgrade(account, app.plans, app.config, level.quota),
    )
    notices.notify(app, account, facts)
