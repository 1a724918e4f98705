"""A service's own database, where a change and its outgoing messages commit together."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextvars import ContextVar
from typing import TypeVar

import structlog
from pymongo.errors import ConnectionFailure, NotPrimaryError, OperationFailure, PyMongoError

from keytoll_chassis import context
from keytoll_chassis.errors import ConfigError, Unavailable
from keytoll_chassis.messaging.bus import Bus, wrap
from keytoll_chassis.storage.leases import Leases
from keytoll_chassis.storage.migrations import Migration, Migrator
from keytoll_chassis.storage.mongo import Collection, Database, Rec
from keytoll_chassis.storage.outbox import Outbox
from keytoll_chassis.telemetry.logs import masked
from keytoll_contracts.base import Envelope, Message

log = structlog.get_logger()
T = TypeVar("T")

_emitted: ContextVar[list[Envelope]] = ContextVar("emitted")
_DENIED = (13, 18)  # MongoDB's Unauthorized and AuthenticationFailed


class Store:
    def __init__(self, url: str, service: str, bus: Bus) -> None:
        name = f"keytoll_{service}"
        self._database = Database(url, name)
        self.outbox = Outbox(self._database, bus)
        self.leases = Leases(self._database)
        self._migrator = Migrator(self._database, self.leases, name)
        self._opened = False

    def collection(self, kind: type[Rec]) -> Collection[Rec]:
        """Ask for each before `open`, which makes its indexes."""
        return self._database.collection(kind)

    async def open(
        self,
        migrations: Sequence[Migration] = (),
        prepare: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """Waits for MongoDB for as long as it takes."""
        while True:
            try:
                await self._database.require_primary()
                await self._migrator.upgrade(migrations)
                await self._database.create_indexes()
                if prepare:
                    await prepare()
                self._opened = True
                return
            except (ConnectionFailure, NotPrimaryError, OperationFailure, Unavailable) as error:
                cause = masked(str(error))[:200]
                if isinstance(error, OperationFailure) and error.code in _DENIED:
                    raise ConfigError(f"KEYTOLL_MONGODB_URL is refused: {cause}") from None
                log.warning("waiting for MongoDB", error=cause)
                await asyncio.sleep(0.5)

    async def reachable(self) -> bool:
        if not self._opened:
            return False
        try:
            await asyncio.wait_for(self._database.ping(), 1)
        except (PyMongoError, TimeoutError):
            return False
        return True

    def close(self) -> None:
        self._database.close()

    async def transact(self, work: Callable[[], Awaitable[T]]) -> T:
        """All of `work` or none, and none past the caller's deadline. It may run several times."""
        if self._database.in_transaction:
            return await work()
        emitted: list[Envelope] = []

        async def attempt() -> T:
            emitted.clear()
            result = await work()
            await self.outbox.save(emitted)
            context.check_deadline()
            return result

        token = _emitted.set(emitted)
        try:
            result = await self._database.transaction(attempt)
        finally:
            _emitted.reset(token)
        self.outbox.committed(emitted)
        return result

    def emit(self, message: Message) -> None:
        """Publishes the message if, and only if, the running transaction commits."""
        _emitted.get().append(wrap(message))
