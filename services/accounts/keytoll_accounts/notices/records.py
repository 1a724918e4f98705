"""Which mails have been sent, so that they are not sent too often."""

from collections.abc import Sequence
from datetime import datetime

from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_chassis.storage.store import Store


class SentNotice(Record):
    """Its id is ACCOUNT|OCCASION, for a mail that goes once, or a few times, for each occasion."""

    COLLECTION = "notices"
    INDEXES = (expiring("expires_at"),)

    count: int = 1  # of mails about keys: how many have gone since the window began
    expires_at: datetime
    limit: int | None = None  # of a quota's mail: the largest quota that one was sent for
    mails: int = 1  # of a quota's mail: how many have gone


def notice_id(account_id: str, occasion: str) -> str:
    return f"{account_id}|{occasion}"


class NoticeRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(SentNotice)

    async def get(self, record_id: str) -> SentNotice | None:
        return await self._records.get(record_id)

    async def by_ids(self, record_ids: Sequence[str]) -> dict[str, SentNotice]:
        found = await self._records.find({"_id": {"$in": record_ids}})
        return {notice.id: notice for notice in found}

    async def save(self, notice: SentNotice) -> None:
        await self._records.save(notice)

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"_id": {"$regex": rf"^{account_id}\|"}})
