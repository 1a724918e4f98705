"""The mail at 80% and 100% of a quota. It comes again for a larger quota, a few times at most."""

from functools import partial

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.app import App
from keytoll_accounts.notices import sending as notices
from keytoll_accounts.notices.records import SentNotice
from keytoll_catalog.money import format_micros
from keytoll_chassis import clock
from keytoll_contracts.gateway import QuotaLevel, UsageCounted

_PERCENTS = (80, 100)
MAX_MAILS = 5  # at each percentage, in one day or month


async def warn_of_quotas(app: App, event: UsageCounted) -> None:
    reached = {
        notices.notice_id(one.account_id, f"{level.quota}|{level.period}|{percent}"): (
            one.account_id,
            level,
            percent,
        )
        for one in event.accounts
        for level in one.levels
        for percent in _PERCENTS
        if level.used * 100 >= level.limit * percent
    }
    if not reached:
        return
    sent = {each.id: each for each in await app.notices.find({"_id": {"$in": list(reached)}})}
    for notice_id, (account_id, level, percent) in reached.items():
        if _is_new_quota(sent.get(notice_id), level):
            await app.store.transact(partial(_warn, app, notice_id, account_id, level, percent))


def _is_new_quota(sent: SentNotice | None, level: QuotaLevel) -> bool:
    """Only a larger one is new, so a late report or a move back and forth sends nothing."""
    if sent is None or sent.limit is None:
        return True
    return level.limit > sent.limit and sent.mails < MAX_MAILS


async def _warn(app: App, notice_id: str, account_id: str, level: QuotaLevel, percent: int) -> None:
    account, sent = await app.accounts.get(account_id), await app.notices.get(notice_id)
    if account is None or not _is_new_quota(sent, level):
        return
    if sent and sent.limit is None:
        # The first release did not note the quota. Its mail is taken to be for this one.
        sent.limit = level.limit
        await app.notices.save(sent)
        return
    if sent is None:
        sent = SentNotice(id=notice_id, expires_at=clock.now() + notices.REMEMBERED_FOR, mails=0)
    sent.limit = level.limit
    sent.mails += 1
    await app.notices.save(sent)
    price = access_rules.limits_of(account, app.plans).overage_micros
    notices.notify(
        app,
        account,
        "quota",
        percent=percent,
        quota=level.quota,
        used=level.used,
        limit=level.limit,
        overage_price=format_micros(price) if price and level.quota == "month" else None,
    )
