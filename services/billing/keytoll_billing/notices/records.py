"""The stored notices."""

from collections.abc import Collection as Many
from datetime import datetime

from pymongo import IndexModel

from keytoll_chassis.storage.mongo import Record
from keytoll_chassis.storage.store import Store
from keytoll_contracts.operator_notices import OperatorNotice


class StoredNotice(Record):
    COLLECTION = "operator_notices"
    INDEXES = (
        IndexModel("cause", unique=True),
        IndexModel([("done", 1), ("_id", 1)]),
        IndexModel([("done", 1), ("kind", 1)]),
        IndexModel([("account_id", 1), ("_id", 1)]),
        IndexModel("stripe_customer_id"),
    )

    cause: str  # the same whenever the same trouble is found again
    kind: str
    detail: str
    account_id: str | None = None
    stripe_customer_id: str | None = None
    micros: int | None = None
    opened_at: datetime
    done: bool = False
    done_at: datetime | None = None
    done_by: str | None = None

    def view(self) -> OperatorNotice:
        return OperatorNotice.model_validate(self.model_dump())


class NoticeRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(StoredNotice)

    async def get(self, notice_id: str) -> StoredNotice | None:
        return await self._records.get(notice_id)

    async def by_cause(self, cause: str) -> StoredNotice | None:
        return await self._records.find_one({"cause": cause})

    async def of_account(self, account_id: str) -> list[StoredNotice]:
        return await self._records.find({"account_id": account_id})

    async def of_unknown_customer(self, stripe_id: str) -> list[StoredNotice]:
        return await self._records.find({"stripe_customer_id": stripe_id, "account_id": None})

    async def page(
        self, done: bool, after: str | None, limit: int, account_id: str | None = None
    ) -> list[StoredNotice]:
        query: dict[str, object] = {"done": done, "_id": {"$gt": after or ""}}
        if account_id:
            query["account_id"] = account_id
        return await self._records.find(query, [("_id", 1)], limit)

    async def count_open(self) -> dict[str, int]:
        """By kind."""
        stages: list[dict[str, object]] = [{"$match": {"done": False}}, {"$sortByCount": "$kind"}]
        return {each["_id"]: each["count"] for each in await self._records.aggregate(stages)}

    async def save(self, notice: StoredNotice) -> None:
        await self._records.save(notice)

    async def reword(self, notice_id: str, detail: str, micros: int | None) -> None:
        change = {"$set": {"detail": detail, "micros": micros}}
        await self._records.update({"_id": notice_id, "done": False}, change)

    async def delete_causes(self, causes: Many[str]) -> None:
        await self._records.delete({"cause": {"$in": list(causes)}})

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"account_id": account_id})

    async def delete(self, notice_ids: Many[str]) -> None:
        if notice_ids:
            await self._records.delete({"_id": {"$in": list(notice_ids)}})
