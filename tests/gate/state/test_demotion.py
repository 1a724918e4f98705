"""A primary that is demoted behind one name, as hosted servers are at a failover."""

import asyncio
from contextlib import closing

from keytoll_chassis.storage import redis
from keytoll_sandbox.ports import HOST, Ports
from keytoll_sandbox.servers import find_binary, valkey
from keytoll_sandbox.supervisor import Supervisor
from tests.gate.state.world import World, outcome
from tests.waiting import wait_for


async def pipe(reader, writer):
    with closing(writer):
        while data := await reader.read(65536):
            writer.write(data)


async def test_the_gate_is_not_ready_meanwhile_and_finds_the_new_primary(tmp_path, redis_url):
    async def forward(reader, writer):
        """Like a name: it decides where a new connection goes, and leaves open ones alone."""
        far_reader, far_writer = await asyncio.open_connection(HOST, behind_the_name)
        pipes = pipe(reader, far_writer), pipe(far_reader, writer)
        await asyncio.gather(*pipes, return_exceptions=True)

    with closing(Ports()) as ports, Supervisor(tmp_path) as supervisor:
        supervisor.start(*valkey.programs(find_binary(valkey.SERVER).path, tmp_path, ports))
        behind_the_name = ports.any("redis")
        wait_for(lambda: valkey.is_ready(behind_the_name))
        name = await asyncio.start_server(forward, HOST, 0)
        url = f"redis://{HOST}:{name.sockets[0].getsockname()[1]}"
        async with name, redis.running(redis.build(url)) as client:
            world = World(client)
            await world.start()
            account = world.account()
            await account.plan()
            assert outcome(await account.call()) == "admitted"
            assert await redis.takes_writes(client)

            await client.replicaof(HOST, ports.any("nothing"))
            assert not await redis.takes_writes(client)
            assert outcome(await account.call()) == "service_unavailable"
            behind_the_name = int(redis_url.rpartition(":")[2].removesuffix("/0"))
            async with asyncio.timeout(10):
                while outcome(await account.call()) != "admitted":
                    await asyncio.sleep(0.05)
            assert await redis.takes_writes(client)
