"""When the next mail may go. All replicas share it."""

from datetime import datetime

from pymongo.errors import DuplicateKeyError

from keytoll_chassis.storage.mongo import Database, Record
from keytoll_chassis.storage.store import Store

_ID = "provider"


class NextTurn(Record):
    COLLECTION = "pace"

    at: datetime


class NextTurnRepository:
    def __init__(self, store: Store | Database) -> None:
        self._records = store.collection(NextTurn)

    async def get(self) -> NextTurn | None:
        return await self._records.get(_ID)

    async def postpone(self, until: datetime) -> None:
        await self._records.update({"_id": _ID}, {"$max": {"at": until}}, upsert=True)

    async def take(self, due_by: datetime, next_at: datetime) -> bool:
        """False if another replica has taken the turn."""
        due = {"_id": _ID, "at": {"$lte": due_by}}
        try:
            await self._records.update(due, {"$set": {"at": next_at}}, upsert=True)
        except DuplicateKeyError:  # the record is there but is not due, so the upsert clashed
            return False
        return True
