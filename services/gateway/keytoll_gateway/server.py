"""The gateway's processes: workers on one public socket, and a parent that keeps them running."""

import asyncio
import multiprocessing
import os
import signal
import socket
import tempfile
import time
from contextlib import suppress

import structlog
from prometheus_client import CollectorRegistry
from prometheus_client.multiprocess import MultiProcessCollector

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.storage import redis
from keytoll_chassis.telemetry import health, logs
from keytoll_gateway import worker

log = structlog.get_logger()

_SILENT_SECONDS = 60  # before a worker is taken to hang. One on a busy machine is slow to start.
_LOOK_SECONDS = 0.1


def serve(
    settings: Settings, host: str, port: int, workers: int, internal_host: str, internal_port: int
) -> None:
    """Until SIGINT or SIGTERM. The workers read their settings from the environment."""
    logs.configure("gateway", settings.log_level)
    _check(settings)
    with (
        _listen(host, port) as public,
        tempfile.TemporaryDirectory(prefix="keytoll-metrics-") as metrics,
    ):
        # The workers are new interpreters, so they have this before they import the client.
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = metrics
        asyncio.run(_supervise(Supervisor(public, workers), internal_host, internal_port, metrics))


async def _supervise(supervisor: "Supervisor", host: str, port: int, metrics: str) -> None:
    registry = CollectorRegistry()
    MultiProcessCollector(registry, metrics)  # type: ignore[no-untyped-call]
    async with health.internal_port(host, port, supervisor.checks, registry):
        await supervisor.run()


class WorkerProcess:
    def __init__(self, public: socket.socket) -> None:
        self.ready = False
        self.start_error: str | None = None
        self._heard_at = time.monotonic()
        processes = multiprocessing.get_context("spawn")
        self._pipe, workers_end = processes.Pipe()
        self.process = processes.Process(target=worker.main, args=(public, workers_end))
        self.process.start()
        workers_end.close()

    def is_running(self) -> bool:
        """Also takes in what it has reported, and kills it if it hangs."""
        alive = self.process.is_alive()
        with suppress(EOFError, OSError):
            while self._pipe.poll():
                self.start_error = self._pipe.recv()
                self.ready, self._heard_at = self.start_error is None, time.monotonic()
        if alive and time.monotonic() - self._heard_at > _SILENT_SECONDS:
            log.error("killing a worker that hangs", pid=self.process.pid)
            self.process.kill()
        return alive

    def cut_calls(self) -> None:
        with suppress(OSError):
            self._pipe.send(None)


class Supervisor:
    """SIGTERM and SIGINT drain the workers, and a second SIGINT ends the drain at once.

    SIGHUP starts new workers, which read the configuration again, and then drains the old ones.
    """

    def __init__(self, public: socket.socket, count: int) -> None:
        self._public = public
        self._count = count
        self._serving: list[WorkerProcess] = []
        self._replacements: list[WorkerProcess] = []
        self._draining: list[WorkerProcess] = []
        self._stopping = self._reload_wanted = False

    async def checks(self) -> dict[str, bool]:
        return {"workers": bool(self._serving) and all(each.ready for each in self._serving)}

    async def run(self) -> None:
        """Raises ConfigError if a worker cannot start."""
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self._stop)
        loop.add_signal_handler(signal.SIGINT, self._interrupt)
        loop.add_signal_handler(signal.SIGHUP, self._reload)
        try:
            self._serving = self._start_workers()
            while not self._stopping:
                self._replace_the_dead()
                self._go_on_reloading()
                self._draining = [each for each in self._draining if each.is_running()]
                await asyncio.sleep(_LOOK_SECONDS)
        finally:
            self._drain(self._serving)
            self._drain(self._replacements)
            self._public.close()  # so that a new connection is refused, and not left waiting
            while any(each.is_running() for each in self._draining):
                await asyncio.sleep(_LOOK_SECONDS)

    def _stop(self) -> None:
        self._stopping = True

    def _interrupt(self) -> None:
        if self._stopping:
            for each in self._draining:
                each.cut_calls()
        self._stopping = True

    def _reload(self) -> None:
        self._reload_wanted = True

    def _start_workers(self) -> list[WorkerProcess]:
        return [WorkerProcess(self._public) for _ in range(self._count)]

    def _drain(self, workers: list[WorkerProcess]) -> None:
        for each in workers:
            each.process.terminate()
        self._draining += workers
        workers.clear()

    def _replace_the_dead(self) -> None:
        for index, each in enumerate(self._serving):
            if each.is_running():
                continue
            # The file may have been spoilt since the others started, and they still serve.
            if each.start_error and not any(other.ready for other in self._serving):
                raise ConfigError(each.start_error)
            cause = each.start_error or each.process.exitcode
            log.warning("replacing a worker", pid=each.process.pid, cause=cause)
            self._serving[index] = WorkerProcess(self._public)

    def _go_on_reloading(self) -> None:
        if not self._replacements:
            if self._reload_wanted:
                self._reload_wanted, self._replacements = False, self._start_workers()
            return
        failed = [each for each in self._replacements if not each.is_running()]
        if failed:
            log.error("not reloaded: the old workers go on", error=failed[0].start_error)
            self._drain(self._replacements)
        elif all(each.ready for each in self._replacements):
            self._drain(self._serving)
            self._serving, self._replacements = self._replacements, []
            log.info("reloaded")


def _check(settings: Settings) -> None:
    """Here a mistake is one plain message, and not one from each worker."""
    config = settings.load_config()
    for name in ("rabbitmq_url", "stripe_webhook_secret"):
        settings.require(name)
    redis.build(settings.require("redis_url"))
    _ = settings.sealer, settings.peppers
    if config.site.templates:
        # It imports most of the gateway, which the parent otherwise does without.
        from keytoll_gateway.dashboard.overrides import load_pages

        load_pages(settings, config)


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server(
            (host, port), family=family, backlog=worker.BACKLOG, dualstack_ipv6=host == "::"
        )
    except (OSError, OverflowError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise ConfigError(
            f"Cannot listen on {host}:{port}: {cause}. Choose another --port."
        ) from None
