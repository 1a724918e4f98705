"""The format version of a database, and the migrations that lead to the current one."""

from collections.abc import Awaitable, Callable, Sequence

from keytoll_chassis.errors import ConfigError
from keytoll_chassis.storage.leases import Leases
from keytoll_chassis.storage.mongo import Database, Record

# A migration may be cut short and run again, so each must be safe to repeat.
Migration = Callable[[], Awaitable[None]]


class Format(Record):
    COLLECTION = "format"

    version: int


class Migrator:
    def __init__(self, database: Database, leases: Leases, name: str) -> None:
        self._records = database.collection(Format)
        self._leases = leases
        self._name = name

    async def upgrade(self, migrations: Sequence[Migration]) -> None:
        """The first format is 1, and `migrations[n - 1]` turns format n into n + 1."""
        current = len(migrations) + 1
        if await self._version(current) == current:
            return
        async with self._leases.hold("migration") as lease:
            for version in range(await self._version(current), current):
                await migrations[version - 1]()
                await lease.confirm()
                await self._records.save(Format(id="format", version=version + 1))

    async def _version(self, current: int) -> int:
        stored = await self._records.modify(
            {"_id": "format"}, {"$setOnInsert": {"version": current}}, upsert=True
        )
        assert stored
        if stored.version > current:
            raise ConfigError(
                f"The database {self._name} has format {stored.version}, and this release of "
                f"Keytoll reads up to {current}. Run the newer release, or restore a backup."
            )
        return stored.version
