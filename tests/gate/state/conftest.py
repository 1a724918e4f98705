"""The gate on a real Redis of its own, under a clock that the tests set."""

from contextlib import closing

import pytest

from keytoll_chassis.storage import redis
from keytoll_gateway.gate.state import periods
from keytoll_sandbox.ports import HOST, Ports
from keytoll_sandbox.servers import find_binary, valkey
from keytoll_sandbox.supervisor import Supervisor
from tests.gate.state.world import World
from tests.waiting import wait_for


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    directory = tmp_path_factory.mktemp("valkey")
    with closing(Ports()) as ports, Supervisor(directory) as supervisor:
        (program,) = valkey.programs(find_binary(valkey.SERVER).path, directory, ports)
        supervisor.start(program)
        port = ports.any("redis")
        wait_for(lambda: valkey.is_ready(port))
        yield f"redis://{HOST}:{port}/0"


@pytest.fixture
async def world(redis_url, monkeypatch):
    async with redis.build(redis_url) as client:
        await client.flushall()
        made = World(client)
        monkeypatch.setattr(periods, "fake_clock", lambda: periods.to_ms(made.now))
        await made.start()
        yield made


@pytest.fixture
def account(world):
    return world.account()
