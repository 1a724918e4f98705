"""Publishing goes on when one channel fails and its connection does not."""

import asyncio
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import aio_pika
import pytest

from keytoll_chassis.config import sections
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.accounts import ReserveAccount
from tests.customers import new_email

PUBLISH = b"\x00\x3c\x00\x28"


class Relay:
    """Stands before RabbitMQ, and loses all that is sent on the channels in `stuck`."""

    def __init__(self, port):
        self.port, self.connections, self.published_on, self.stuck = port, 0, [], set()

    async def serve(self, reader, writer):
        self.connections, self.stuck = self.connections + 1, set()
        from_broker, to_broker = await asyncio.open_connection("127.0.0.1", self.port)

        async def answer():
            while data := await from_broker.read(65536):
                writer.write(data)

        answering = asyncio.create_task(answer())
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            to_broker.write(await reader.readexactly(8))
            while head := await reader.readexactly(7):
                channel = int.from_bytes(head[1:3])
                rest = await reader.readexactly(int.from_bytes(head[3:]) + 1)
                if head[0] == 1 and rest.startswith(PUBLISH):
                    self.published_on.append(channel)
                if channel not in self.stuck:
                    to_broker.write(head + rest)
        answering.cancel()
        writer.close()
        to_broker.close()


@asynccontextmanager
async def relayed(stack, seconds):
    port = urlsplit(stack.info["rabbitmq"]).port
    relay = Relay(port)
    async with await asyncio.start_server(relay.serve, "127.0.0.1") as server:
        url = stack.info["rabbitmq"].replace(str(port), str(server.sockets[0].getsockname()[1]))
        async with Bus(
            [url], sections.Bus(retry_delays=[], request_seconds=seconds)
        ).running() as bus:
            await bus.wait_connected()
            yield relay, bus


async def ask_until_answered(bus):
    async with asyncio.timeout(30):
        while True:
            with suppress(Unavailable):
                return await bus.request(ReserveAccount(email=new_email()))
            await asyncio.sleep(0.05)


async def test_requests_work_again_after_their_channel_is_stuck(stack):
    async with relayed(stack, seconds=1) as (relay, bus):
        await ask_until_answered(bus)
        relay.stuck.add(relay.published_on[-1])
        with pytest.raises(Unavailable):
            await bus.request(ReserveAccount(email=new_email()))
        assert (await ask_until_answered(bus)).account_id


async def test_a_refused_message_brings_a_new_channel_and_keeps_the_connection(stack):
    full = {"x-max-length": 0, "x-overflow": "reject-publish"}
    async with (
        await aio_pika.connect(stack.info["rabbitmq"]) as connection,
        relayed(stack, seconds=15) as (relay, bus),
        asyncio.timeout(30),
    ):
        queue = await (await connection.channel()).declare_queue(exclusive=True, arguments=full)
        with pytest.raises(Unavailable, match="DeliveryError"):
            await bus.forward(b"{}", {}, queue.name)
        while len(set(relay.published_on)) == 1:
            await ask_until_answered(bus)
        assert relay.connections == 1
