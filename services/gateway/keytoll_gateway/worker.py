"""One worker's life: start, serve, drain, and keep its parent informed."""

import asyncio
import gc
import resource
import signal
import socket
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

import structlog
import uvloop

from keytoll_chassis import jobs
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.telemetry import logs

log = structlog.get_logger()

BACKLOG = 4096
_MAX_FILES = 1024 * 1024


def main(public: socket.socket, parent: Connection) -> None:
    """It sends its parent None each second that it serves, or the reason why it cannot start."""
    # A terminal sends these to the whole group, and the parent decides what they mean.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    _raise_file_limit()
    spare_the_collector()  # during the imports too
    sys.exit(uvloop.run(_Worker(public, parent).run()))


class _Worker:
    def __init__(self, public: socket.socket, parent: Connection) -> None:
        self._public = public
        self._parent = parent
        self._stop = asyncio.Event()
        self._cut_calls = asyncio.Event()
        self._started = False

    async def run(self) -> int:
        try:
            await self._serve()
        except Exception as error:
            if self._started:
                raise
            reason = str(error)
            if not isinstance(error, ConfigError):
                log.exception("cannot start")
                reason = "The gateway could not start. The log above says why."
            self._tell_parent(reason)
            return 1
        return 0

    async def _serve(self) -> None:
        # The parent imports this module too, and does without the rest of the gateway.
        from keytoll_gateway import app

        settings = Settings()
        logs.configure("gateway", settings.log_level)
        loop = asyncio.get_running_loop()
        async with app.running(settings) as dispatcher:
            loop.add_signal_handler(signal.SIGTERM, self._stop.set)
            loop.add_reader(self._parent.fileno(), self._hear_parent)
            spare_the_collector()
            await dispatcher.listener.open(self._public, BACKLOG)
            self._started = True
            await self._heartbeat()
            async with jobs.running(jobs.every(1, self._heartbeat, "tell the parent")):
                await self._stop.wait()
                await dispatcher.drain(self._cut_calls)

    async def _heartbeat(self) -> None:
        self._tell_parent(None)

    def _tell_parent(self, start_error: str | None) -> None:
        with suppress(OSError):
            self._parent.send(start_error)

    def _hear_parent(self) -> None:
        try:
            self._parent.recv()
        except (EOFError, OSError):
            # It has died. An orphan would hold the port against the gateway that replaces it.
            asyncio.get_running_loop().remove_reader(self._parent.fileno())
        else:
            self._cut_calls.set()
        self._stop.set()


def spare_the_collector() -> None:
    """Calls free their own objects, so frequent searches for cycles only add to the slowest."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


def _raise_file_limit() -> None:
    """Docker and systemd start a process with a soft limit of 1,024, and a far higher hard one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MAX_FILES if hard == resource.RLIM_INFINITY else min(hard, _MAX_FILES)
    while wanted > soft >= 0:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return
        except (ValueError, OSError):  # macOS has a lower ceiling than it reports
            wanted //= 2
