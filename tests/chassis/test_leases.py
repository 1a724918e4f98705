"""Leases, on a real MongoDB."""

import asyncio
import os

from keytoll_chassis.ids import new_id
from keytoll_chassis.storage.leases import Leases
from keytoll_chassis.storage.mongo import Database


async def test_extending_many_leases_does_not_keep_their_transactions_from_ending(stack):
    name = new_id("leases")
    database = Database(stack.info["mongodb"], name)
    leases, more_than_motors_threads = Leases(database), 5 * os.cpu_count() + 2

    async def hold(number):
        async def work():
            await lease.confirm()
            await asyncio.sleep(1.5)  # so that the lease is extended meanwhile

        async with leases.hold(str(number)) as lease:
            await database.transaction(work)

    try:
        await database.create_indexes()
        async with asyncio.timeout(25):  # a deadlock lasts until a socket times out, after 30 s
            await asyncio.gather(*map(hold, range(more_than_motors_threads)))
        assert stack.mongo[name].leases.count_documents({}) == 0
    finally:
        database.close()
        stack.mongo.drop_database(name)
