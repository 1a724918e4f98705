"""Notices that have stopped being true by the time of a retry or a replay."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

from keytoll_chassis import clock
from keytoll_chassis.storage.mongo import Collection, Record, expiring
from keytoll_contracts.notifier import Mail

_KEEP = timedelta(days=366)
# A welcome is never dropped, as it may be the only word of a stranger's signup.
_OVERTAKEN_BY = {
    "cancelled": ("welcome", "plan_changed", "payment_failed", "cancelled"),
    "payment_failed": ("welcome", "payment_failed", "cancelled"),
    "plan_changed": ("welcome", "plan_changed", "cancelled"),
    "quota": ("welcome", "plan_changed", "cancelled"),
}
_OVERTAKING = {template for newer in _OVERTAKEN_BY.values() for template in newer}


def is_outdated(mail: Mail, time: datetime, latest: Mapping[str, datetime], now: datetime) -> bool:
    """`time` is of this mail's event, and `latest` of the last one that each template told of."""
    if mail.template == "quota":
        day, today = time.astimezone(UTC).date(), now.astimezone(UTC).date()
        period_start = today if mail.facts.get("quota") == "day" else today.replace(day=1)
        if day < period_start:
            return True
    return any(latest.get(newer, time) > time for newer in _OVERTAKEN_BY.get(mail.template, ()))


class LatestNotices(Record):
    """Its id is the account's."""

    COLLECTION = "latest_notices"
    INDEXES = (expiring("expires_at"),)

    times: dict[str, datetime]  # by template
    expires_at: datetime


class NoticeHistory:
    def __init__(self, records: Collection[LatestNotices]) -> None:
        self._records = records

    async def outdates(self, mail: Mail, time: datetime) -> bool:
        if mail.template not in _OVERTAKEN_BY or mail.account_id is None:
            return False
        latest = await self._records.get(mail.account_id)
        return is_outdated(mail, time, latest.times if latest else {}, clock.now())

    async def record_sent(self, mail: Mail, time: datetime) -> None:
        if mail.template in _OVERTAKING and mail.account_id:
            change = {"$max": {f"times.{mail.template}": time, "expires_at": clock.now() + _KEEP}}
            await self._records.update({"_id": mail.account_id}, change, upsert=True)

    async def erase(self, account_id: str) -> None:
        await self._records.delete({"_id": account_id})
