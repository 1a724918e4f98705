import asyncio
import socket
from contextlib import ExitStack

from keytoll_chassis.config.sections import Upstream
from keytoll_gateway.gate.proxy.pool import Pool


async def test_a_silent_address_does_not_keep_the_next_from_being_tried(monkeypatch):
    with ExitStack() as opened:
        silent, good = (
            opened.enter_context(socket.create_server(("127.0.0.1", 0), backlog=backlog))
            for backlog in (0, 8)
        )
        # With its queue full, the kernel drops further attempts unanswered.
        opened.enter_context(socket.create_connection(silent.getsockname()))

        async def resolve(*_, **__):
            kind = (socket.AF_INET, socket.SOCK_STREAM, 0, "")
            return [(*kind, server.getsockname()) for server in (silent, good)]

        monkeypatch.setattr(asyncio.get_running_loop(), "getaddrinfo", resolve)
        connection = await Pool(Upstream(url="http://api.internal")).connect()
        assert connection.transport.get_extra_info("peername") == good.getsockname()
        connection.close()
