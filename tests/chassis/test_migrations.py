import asyncio
import secrets

import pytest

from keytoll_chassis.config.sections import Bus as BusRules
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.messaging.bus import Bus
from keytoll_chassis.storage.store import Store


@pytest.fixture
def start(stack):
    """Starts a replica on a database of the test's own."""
    name = f"trial_{secrets.token_hex(4)}"

    async def start(*migrations):
        store = Store(stack.info["mongodb"], name, Bus([], BusRules()))
        try:
            await store.open(migrations)
        finally:
            store.close()
        return stack.mongo[f"keytoll_{name}"].format.find_one()["version"]

    yield start
    stack.mongo.drop_database(f"keytoll_{name}")


def steps(ran, *names):
    def step(name):
        async def migrate():
            ran.append(name)
            await asyncio.sleep(0.05)  # long enough for another replica to try the same

        return migrate

    return [step(name) for name in names]


async def test_replicas_that_start_together_migrate_once_and_in_order(start):
    assert await asyncio.gather(start(), start(), start()) == [1, 1, 1]
    ran = []
    assert await asyncio.gather(*(start(*steps(ran, "a", "b")) for _ in range(3))) == [3, 3, 3]
    assert ran == ["a", "b"]


async def test_a_migration_that_was_cut_short_runs_again(start):
    async def crash():
        raise RuntimeError

    ran = []
    await start()
    with pytest.raises(RuntimeError):
        await start(*steps(ran, "a"), crash)
    assert await start(*steps(ran, "a", "b")) == 3
    assert ran == ["a", "b"]


async def test_a_new_database_needs_no_migration_and_older_code_refuses_it(start):
    ran = []
    assert await start(*steps(ran, "a")) == 2 and ran == []
    with pytest.raises(
        ConfigError, match="has format 2, and this release of Keytoll reads up to 1"
    ):
        await start()
