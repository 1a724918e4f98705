"""The collected dead letters, and the ways of reading them."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from keytoll_chassis.errors import Refused
from keytoll_chassis.storage.leases import Leases
from keytoll_chassis.storage.migrations import Migrator
from keytoll_chassis.storage.mongo import Database, Document
from keytoll_contracts.errors import ErrorCode
from keytoll_ops.dead_letters.records import Action, BodyPart, DeadLetter, ErasedAccount
from keytoll_ops.dead_letters.selection import Selection, State

OLDEST_FIRST = (("collected_at", 1), ("_id", 1))

_NAME = "keytoll_ops"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_LISTED = ("state", "queue", "type", "message_id", "group", "error", "deaths", "died_at")
_PAGE = 5000


@dataclass(frozen=True)
class Group:
    """Letters of one queue and type that failed alike."""

    id: str
    count: int
    queue: str
    type: str
    error: str  # the latest one's
    first_at: datetime
    last_at: datetime


@dataclass(frozen=True)
class Page:
    letters: list[dict[str, Any]]
    next: str | None


class Archive:
    def __init__(self, url: str) -> None:
        self._database = database = Database(url, _NAME)
        self.leases = Leases(database)
        self._migrator = Migrator(database, self.leases, _NAME)
        self.letters = database.collection(DeadLetter)
        self.parts = database.collection(BodyPart)
        self.actions = database.collection(Action)
        self.erased = database.collection(ErasedAccount)

    async def open(self) -> None:
        await self._migrator.upgrade(())
        await self._database.create_indexes()

    def close(self) -> None:
        self._database.close()

    async def count(self, selection: Selection) -> int:
        return await self.letters.count(selection.query())

    async def count_open(self, queue: str) -> int:
        return await self.letters.count({"state": State.open.value, "queue": queue})

    async def groups(self, selection: Selection, limit: int) -> list[Group]:
        """The largest first. The count reads an index alone, so it is quick at any size."""
        query = selection.query()
        totals = {"count": {"$sum": 1}, "first": {"$min": "$died_at"}, "last": {"$max": "$died_at"}}
        rows = await self.letters.aggregate(
            [
                {"$match": query},
                {"$group": {"_id": "$group", **totals}},
                {"$sort": {"count": -1, "_id": 1}},
                {"$limit": limit},
            ]
        )
        latest = await asyncio.gather(
            *(self.letters.find_one(query | {"group": g["_id"]}, [("died_at", -1)]) for g in rows)
        )
        return [
            Group(g["_id"], g["count"], one.queue, one.type, one.error, g["first"], g["last"])
            for g, one in zip(rows, latest, strict=True)
            if one
        ]

    async def page(self, selection: Selection, limit: int, after: str | None = None) -> Page:
        """Without their bodies, in the order in which they came."""
        shown = {"_id": 0, "id": "$_id", **dict.fromkeys((*_LISTED, "collected_at"), 1)}
        rows = await self.letters.aggregate(
            [
                {"$match": after_cursor(selection.query(), after)},
                {"$sort": dict(OLDEST_FIRST)},
                {"$limit": limit + 1},
                {"$project": shown},
            ]
        )
        if len(rows) <= limit:
            return Page(rows, None)
        return Page(rows[:limit], cursor(rows[limit - 1]["collected_at"], rows[limit - 1]["id"]))

    async def pages(self, selection: Selection) -> AsyncIterator[list[dict[str, Any]]]:
        page = await self.page(selection, _PAGE)
        yield page.letters
        while page.next:
            page = await self.page(selection, _PAGE, page.next)
            yield page.letters

    async def find_by_id(self, name: str) -> list[DeadLetter]:
        """By a letter's id, or by a message's, which may have failed in several queues."""
        return await self.letters.find({"$or": [{"_id": name}, {"message_id": name}]}, limit=20)

    async def body_of(self, letter: DeadLetter) -> bytes:
        if not letter.overflows:
            return letter.body
        parts = await self.parts.find({"letter_id": letter.id}, [("_id", 1)])
        return b"".join([letter.body, *(part.content for part in parts)])

    async def audit(self, limit: int, after: str | None = None) -> list[Action]:
        """Newest first."""
        query = {"_id": {"$lt": after}} if after else {}
        return await self.actions.find(query, [("_id", -1)], limit)


def cursor(collected_at: datetime, letter_id: str) -> str:
    return f"{(collected_at - _EPOCH) // _MILLISECOND}.{letter_id}"


def after_cursor(query: Document, after: str | None) -> Document:
    if after is None:
        return query
    milliseconds, _, letter_id = after.partition(".")
    try:
        moment = _EPOCH + int(milliseconds) * _MILLISECOND
    except (ValueError, OverflowError):
        raise Refused(ErrorCode.VALIDATION_ERROR, "That is not a place in this list.") from None
    passed = {"collected_at": moment, "_id": {"$lte": letter_id}}
    return {"$and": [query, {"collected_at": {"$gte": moment}}, {"$nor": [passed]}]}
