"""The stored audit trail."""

from datetime import datetime

from pymongo import IndexModel

from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_chassis.storage.store import Store


class AuditRecord(Record):
    COLLECTION = "audit"
    INDEXES = (IndexModel([("account_id", 1), ("_id", -1)]), expiring("expires_at"))

    account_id: str
    time: datetime
    action: str
    actor: str
    client: str | None = None  # an IP address
    request_id: str | None = None
    details: dict[str, str | int | bool | None] = {}
    expires_at: datetime


class AuditRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(AuditRecord)

    async def newest(self, account_id: str, limit: int, before: str | None) -> list[AuditRecord]:
        query: dict[str, object] = {"account_id": account_id}
        if before:
            query["_id"] = {"$lt": before}
        return await self._records.find(query, [("_id", -1)], limit)

    async def oldest(self, account_id: str, limit: int, after: str | None) -> list[AuditRecord]:
        query = {"account_id": account_id, "_id": {"$gt": after or ""}}
        return await self._records.find(query, [("_id", 1)], limit)

    async def insert(self, *entries: AuditRecord) -> None:
        await self._records.insert(*entries)

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"account_id": account_id})
