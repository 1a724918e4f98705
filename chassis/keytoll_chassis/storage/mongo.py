"""Typed access to MongoDB. The only module that imports Motor."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, ClassVar, Generic, Self, TypeVar

from motor.motor_asyncio import AsyncIOMotorClient, AsyncIOMotorClientSession
from pydantic import BaseModel, ConfigDict, PrivateAttr
from pymongo import IndexModel, ReturnDocument
from pymongo.errors import (
    ConfigurationError,
    ConnectionFailure,
    InvalidURI,
    NotPrimaryError,
    PyMongoError,
    WriteConcernError,
)
from pymongo.read_concern import ReadConcern

from keytoll_chassis.errors import ConfigError
from keytoll_chassis.storage.unknown_fields import with_unknown_fields

Document = Mapping[str, Any]
Order = Sequence[tuple[str, int]]
T = TypeVar("T")

_TRANSACTION_SECONDS = 10
_TRANSIENT_LABELS = (
    "RetryableWriteError",
    "TransientTransactionError",
    "UnknownTransactionCommitResult",
)
_session: ContextVar[AsyncIOMotorClientSession | None] = ContextVar("session", default=None)


class Record(BaseModel):
    """A document, whose `_id` is `id` here. Queries say `_id`.

    A record that was read, and any copy of it, writes back the stored fields that its model does
    not have, because a newer release may be using them. They are in no dump and no message.
    """

    model_config = ConfigDict(extra="ignore")
    COLLECTION: ClassVar[str]
    INDEXES: ClassVar[Sequence[IndexModel]] = ()

    id: str
    _stored: Document | None = PrivateAttr(None)

    @classmethod
    def from_document(cls, document: Document) -> Self:
        record = cls.model_validate({**document, "id": document["_id"]})
        record._stored = document
        return record

    def to_document(self) -> dict[str, Any]:
        fields = with_unknown_fields(self, self.model_dump(exclude={"id"}), self._stored)
        return {**fields, "_id": self.id}

    def __eq__(self, other: object) -> bool:
        # Pydantic would compare `_stored` too.
        return type(other) is type(self) and dict(self) == dict(other)


def expiring(field: str) -> IndexModel:
    """MongoDB deletes a document within a minute or so of this time. Readers check it too."""
    return IndexModel(field, expireAfterSeconds=0)


def is_outage(error: PyMongoError) -> bool:
    """MongoDB is away, busy or changing its primary, so a later try may work."""
    away = error.timeout or isinstance(error, ConnectionFailure | WriteConcernError)
    return away or any(map(error.has_error_label, _TRANSIENT_LABELS))


def supports_transactions(hello: Document) -> bool:
    """Whether this reply to `hello` is from a replica set or a sharded cluster."""
    return "setName" in hello or hello.get("msg") == "isdbgrid"


Rec = TypeVar("Rec", bound=Record)


class Database:
    def __init__(self, url: str, name: str) -> None:
        self._url = url
        self._client = self._new_client()
        self._database = self._client[name]
        self._kinds: list[type[Record]] = []

    def _new_client(self) -> AsyncIOMotorClient[dict[str, Any]]:
        try:
            return AsyncIOMotorClient(
                self._url,
                appname="keytoll",
                tz_aware=True,
                w="majority",
                serverSelectionTimeoutMS=3000,
                connectTimeoutMS=3000,
                socketTimeoutMS=30_000,
            )
        except (ConfigurationError, InvalidURI, ValueError) as error:
            raise ConfigError(f"KEYTOLL_MONGODB_URL cannot be used: {error}") from None

    async def require_primary(self) -> None:
        """Raises a PyMongoError while there is none.

        It asks on a client of its own: a connection that was opened before the replica set was
        formed refuses transactions for as long as it lives.
        """
        probe = self._new_client()
        try:
            hello = await probe.admin.command("hello")
        finally:
            probe.close()
        if not hello["isWritablePrimary"] or "logicalSessionTimeoutMinutes" not in hello:
            raise NotPrimaryError("The replica set has no primary.")
        if not supports_transactions(hello):
            raise ConfigError(
                "KEYTOLL_MONGODB_URL is a lone server, which has no transactions. Start it with "
                "--replSet rs0 and run rs.initiate(): one member is enough."
            )

    def collection(self, kind: type[Rec]) -> "Collection[Rec]":
        self._kinds.append(kind)
        return Collection(self._database[kind.COLLECTION], kind)

    async def create_indexes(self) -> None:
        """Creates each collection too, which would make racing transactions conflict."""
        for kind in self._kinds:
            indexes = list(kind.INDEXES) or [IndexModel("_id")]
            await self._database[kind.COLLECTION].create_indexes(indexes)

    async def ping(self) -> None:
        await self._database.command("ping")

    def close(self) -> None:
        self._client.close()

    @property
    def in_transaction(self) -> bool:
        return _session.get() is not None

    async def transaction(self, work: Callable[[], Awaitable[T]]) -> T:
        """Runs `work` again after a conflict. Collections join the transaction by themselves.

        PyMongo's `with_transaction` would go on retrying for a fixed 120 s, far past any deadline.
        """
        give_up = time.monotonic() + _TRANSACTION_SECONDS
        pause = 0.005
        async with await self._client.start_session() as session:
            token = _session.set(session)
            try:
                while True:
                    try:
                        return await self._attempt(session, work, give_up)
                    except PyMongoError as error:
                        transient = error.has_error_label("TransientTransactionError")
                        if not transient or time.monotonic() > give_up:
                            raise
                    pause = min(pause * 2, 0.2)
                    await asyncio.sleep(random.uniform(0, pause))
            finally:
                _session.reset(token)

    @staticmethod
    async def _attempt(
        session: AsyncIOMotorClientSession, work: Callable[[], Awaitable[T]], give_up: float
    ) -> T:
        session.start_transaction(read_concern=ReadConcern("snapshot"))
        try:
            result = await work()
        except Exception:
            await session.abort_transaction()
            raise
        while True:
            try:
                await session.commit_transaction()
            except PyMongoError as error:
                unknown = error.has_error_label("UnknownTransactionCommitResult")
                if not unknown or time.monotonic() > give_up:
                    raise
            else:
                return result


class Collection(Generic[Rec]):
    def __init__(self, collection: Any, kind: type[Rec]) -> None:
        self._raw = collection
        self._kind = kind

    def _record(self, document: Document | None) -> Rec | None:
        return None if document is None else self._kind.from_document(document)

    async def get(self, record_id: str) -> Rec | None:
        return await self.find_one({"_id": record_id})

    async def find_one(self, query: Document, sort: Order | None = None) -> Rec | None:
        return self._record(await self._raw.find_one(query, sort=sort, session=_session.get()))

    async def find(self, query: Document, sort: Order | None = None, limit: int = 0) -> list[Rec]:
        """Give a limit unless the query itself is bounded."""
        cursor = self._raw.find(query, sort=sort, limit=limit, session=_session.get())
        return [self._kind.from_document(document) for document in await cursor.to_list(None)]

    async def count(self, query: Document) -> int:
        return int(await self._raw.count_documents(query, session=_session.get()))

    async def aggregate(self, pipeline: Sequence[Document]) -> list[dict[str, Any]]:
        return list(await self._raw.aggregate(pipeline, session=_session.get()).to_list(None))

    async def insert(self, *records: Rec) -> None:
        if len(records) == 1:  # a duplicate then raises DuplicateKeyError, not BulkWriteError
            await self._raw.insert_one(records[0].to_document(), session=_session.get())
        elif records:
            documents = [record.to_document() for record in records]
            await self._raw.insert_many(documents, session=_session.get())

    async def save(self, record: Rec) -> None:
        await self._raw.replace_one(
            {"_id": record.id}, record.to_document(), upsert=True, session=_session.get()
        )

    async def update(self, query: Document, change: Document, upsert: bool = False) -> bool:
        """Changes one document, and tells whether one matched."""
        result = await self._raw.update_one(query, change, upsert=upsert, session=_session.get())
        return bool(result.matched_count)

    async def update_all(self, query: Document, change: Document) -> int:
        return int(
            (await self._raw.update_many(query, change, session=_session.get())).matched_count
        )

    async def modify(self, query: Document, change: Document, upsert: bool = False) -> Rec | None:
        """Changes one document, and returns it as it is afterwards."""
        document = await self._raw.find_one_and_update(
            query,
            change,
            upsert=upsert,
            return_document=ReturnDocument.AFTER,
            session=_session.get(),
        )
        return self._record(document)

    async def delete(self, query: Document) -> int:
        return int((await self._raw.delete_many(query, session=_session.get())).deleted_count)

    async def bulk(self, operations: Sequence[object]) -> None:
        """Takes PyMongo's UpdateOne and its kin, and applies them in any order."""
        if operations:
            await self._raw.bulk_write(list(operations), ordered=False, session=_session.get())
