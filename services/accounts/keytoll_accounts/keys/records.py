"""API keys, and the digests of those that were erased."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime

from pymongo import IndexModel, UpdateOne

from keytoll_accounts.accounts.records import NEVER
from keytoll_chassis import clock
from keytoll_chassis.storage.mongo import Document, Record
from keytoll_chassis.storage.store import Store
from keytoll_contracts.rolling import KeyGroup


class Key(Record):
    COLLECTION = "keys"
    INDEXES = (
        IndexModel("digests", unique=True),
        IndexModel([("account_id", 1), ("_id", -1)]),
        IndexModel([("account_id", 1), ("ends_at", 1)]),
        IndexModel("ends_at"),
    )

    account_id: str
    digests: list[str]
    prefix: str
    sealed: str | None = None  # only while a viewable key is live
    name: str | None = None
    scopes: list[str] | None = None
    monthly_budget: int | None = None
    budget_id: str | None = None  # with a budget: the first key of its line of rotations
    unproven: bool = False  # made before the account's email was verified, or by such a key
    version: int = 1
    created_at: datetime
    expires_at: datetime | None = None
    grace_until: datetime | None = None
    revoked_at: datetime | None = None
    ends_at: datetime = NEVER  # the earliest of the three above, for the index
    ended_by: str | None = None  # the request that rotated or revoked it, and may be retried
    last_used_at: datetime | None = None


class ErasedKey(Record):
    """Its id is a digest of a deleted account's key, which no import may bring back."""

    COLLECTION = "erased_keys"

    erased_at: datetime


class KeyRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(Key)

    async def get(self, key_id: str) -> Key | None:
        return await self._records.get(key_id)

    async def by_ids(self, account_id: str, key_ids: Sequence[str]) -> list[Key]:
        return await self._records.find({"_id": {"$in": key_ids}, "account_id": account_id})

    async def live_with_budgets(self, account_ids: Sequence[str], now: datetime) -> list[Key]:
        live = {"account_id": {"$in": account_ids}, "ends_at": {"$gt": now}}
        return await self._records.find({**live, "budget_id": {"$type": "string"}})

    async def by_digest(self, digests: Sequence[str]) -> Key | None:
        """`digests` are those of one key, under each pepper."""
        return await self._records.find_one({"digests": {"$in": digests}})

    async def all_by_digest(self, digests: Sequence[str]) -> list[Key]:
        if not digests:
            return []
        return await self._records.find({"digests": {"$in": digests}})

    async def ending_after(self, account_id: str, time: datetime) -> list[Key]:
        return await self._records.find({"account_id": account_id, "ends_at": {"$gt": time}})

    async def unproven_ending_after(self, account_id: str, time: datetime) -> list[Key]:
        query = {"account_id": account_id, "ends_at": {"$gt": time}, "unproven": True}
        return await self._records.find(query)

    async def last_to_end(self, account_id: str, limit: int) -> list[Key]:
        return await self._records.find({"account_id": account_id}, [("ends_at", -1)], limit)

    async def newest(
        self,
        account_id: str,
        limit: int,
        before: str | None = None,
        live_at: datetime | None = None,
        ended_by: datetime | None = None,
    ) -> list[Key]:
        conditions: list[Document] = [{"account_id": account_id}]
        if before is not None:
            conditions.append({"_id": {"$lt": before}})
        if live_at:
            conditions.append({"ends_at": {"$gt": live_at}})
        if ended_by:
            conditions.append({"ends_at": {"$lte": ended_by}})
        return await self._records.find({"$and": conditions}, [("_id", -1)], limit)

    async def oldest(self, account_id: str, limit: int, after: str | None = None) -> list[Key]:
        query = {"account_id": account_id, "_id": {"$gt": after or ""}}
        return await self._records.find(query, [("_id", 1)], limit)

    async def count(self, account_id: str, live_at: datetime | None = None) -> int:
        query: dict[str, object] = {"account_id": account_id}
        if live_at:
            query["ends_at"] = {"$gt": live_at}
        return await self._records.count(query)

    async def count_live(self, account_ids: Sequence[str], now: datetime) -> Counter[str]:
        """By account id."""
        live = {"account_id": {"$in": account_ids}, "ends_at": {"$gt": now}}
        counts = await self._records.aggregate([{"$match": live}, {"$sortByCount": "$account_id"}])
        return Counter({each["_id"]: each["count"] for each in counts})

    async def count_by_secret(self, now: datetime) -> list[KeyGroup]:
        """Live keys, grouped by the labels of the peppers and the sealing secret that they need."""
        groups = await self._records.aggregate(
            [
                {"$match": {"ends_at": {"$gt": now}}},
                {
                    "$group": {
                        "_id": {
                            # A digest is LABEL.HMAC, and a sealed value is s1.LABEL.BOX.
                            "peppers": {"$map": {"input": "$digests", "in": _part("$$this", 0)}},
                            "sealing_secret": _part("$sealed", 1),
                        },
                        "keys": {"$sum": 1},
                    }
                },
            ]
        )
        return [KeyGroup(**group["_id"], keys=group["keys"]) for group in groups]

    async def insert(self, *keys: Key) -> None:
        await self._records.insert(*keys)

    async def save(self, key: Key) -> None:
        await self._records.save(key)

    async def add_digests(self, key_id: str, digests: Sequence[str]) -> Key | None:
        change = {"$addToSet": {"digests": {"$each": digests}}}
        return await self._records.modify({"_id": key_id}, change)

    async def mark_used(self, key_id: str, time: datetime) -> None:
        await self._records.update({"_id": key_id}, {"$max": {"last_used_at": time}})

    async def mark_all_used(self, uses: Iterable[tuple[str, datetime]]) -> None:
        """Takes key ids and times. An earlier time never replaces a later one."""
        await self._records.bulk(
            [UpdateOne({"_id": key_id}, {"$max": {"last_used_at": time}}) for key_id, time in uses]
        )

    async def mark_proven(self, key_ids: Sequence[str]) -> None:
        await self._records.update_all({"_id": {"$in": key_ids}}, {"$set": {"unproven": False}})

    async def reseal(self, key: Key, sealed: str) -> None:
        """Does nothing if the key has ended since it was read, which removes its secret."""
        unchanged = {"_id": key.id, "sealed": key.sealed}
        await self._records.update(unchanged, {"$set": {"sealed": sealed}})

    async def delete(self, key_ids: Sequence[str]) -> None:
        await self._records.delete({"_id": {"$in": key_ids}})


class ErasedKeyRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(ErasedKey)

    async def among(self, digests: Sequence[str]) -> set[str]:
        return {erased.id for erased in await self._records.find({"_id": {"$in": digests}})}

    async def add(self, digest: str) -> None:
        await self._records.save(ErasedKey(id=digest, erased_at=clock.now()))


def _part(text: str, index: int) -> Document:
    """An expression for one of the parts between a text's dots."""
    return {"$arrayElemAt": [{"$split": [text, "."]}, index]}
