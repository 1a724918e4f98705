"""The life of a service that has a database: start, consume, and stop without loss."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import structlog
import uvloop
from prometheus_client import Gauge
from pymongo.errors import PyMongoError

from keytoll_chassis import jobs
from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging import handlers
from keytoll_chassis.messaging.bus import Bus
from keytoll_chassis.messaging.consumer import Consumer
from keytoll_chassis.messaging.idempotency import IdempotencyStore, ReplayGuard
from keytoll_chassis.sealing import Sealer
from keytoll_chassis.storage.migrations import Migration
from keytoll_chassis.storage.store import Store
from keytoll_chassis.telemetry import health, logs, tracing

log = structlog.get_logger()

_OUTBOX = Gauge("keytoll_outbox_messages", "Committed and not yet published.")


@dataclass(frozen=True)
class Chassis:
    settings: Settings
    config: Config
    sealer: Sealer
    bus: Bus
    store: Store
    idempotency: IdempotencyStore

    @classmethod
    def build(cls, name: str, settings: Settings) -> "Chassis":
        config = settings.load_config()
        bus = Bus(settings.require_list("rabbitmq_url"), config.bus)
        store = Store(settings.require("mongodb_url"), name, bus)
        idempotency = IdempotencyStore(store, settings.sealer, config.limits.idempotency_seconds)
        return cls(settings, config, settings.sealer, bus, store, idempotency)


@dataclass(frozen=True)
class Wiring:
    app: object  # each handler's first argument
    modules: Sequence[ModuleType]
    replay_guard: ReplayGuard | None = None
    jobs: Sequence[Callable[[], Coroutine[Any, Any, None]]] = ()
    migrations: Sequence[Migration] = ()
    prepare: Callable[[], Awaitable[None]] | None = None  # before any message; safe to repeat


Wire = Callable[[Chassis], AbstractAsyncContextManager[Wiring]]


def serve(name: str, wire: Wire, settings: Settings, host: str, port: int) -> None:
    """Runs until SIGINT or SIGTERM. Raises ConfigError."""
    logs.configure(name, settings.log_level)
    with tracing.exporting(name):
        uvloop.run(jobs.until_stopped(run(name, wire, settings, host, port)))


async def run(name: str, wire: Wire, settings: Settings, host: str, port: int) -> None:
    """Runs until it is cancelled."""
    chassis = Chassis.build(name, settings)
    bus, store = chassis.bus, chassis.store
    async with wire(chassis) as wiring:
        found = handlers.collect(name, *wiring.modules)
        dispatch = chassis.idempotency.dispatcher(wiring.app, found, wiring.replay_guard)
        consumer = Consumer(name, bus, dispatch)

        async def checks() -> dict[str, bool]:
            return {
                "rabbitmq": bus.connected,
                "consuming": consumer.consuming,
                "mongodb": await store.reachable(),
            }

        async def measure() -> None:
            _OUTBOX.set(await store.outbox.backlog())

        async with health.internal_port(host, port, checks), bus.running():
            try:
                await store.open(wiring.migrations, wiring.prepare)
                background = [job() for job in wiring.jobs]
                background.append(jobs.every(15, measure, "measure the outbox"))
                async with jobs.running(store.outbox.relay(), *background), consumer.running():
                    log.info("started")
                    await asyncio.Event().wait()
            finally:
                with suppress(Unavailable, PyMongoError):  # the next start publishes them
                    await store.outbox.flush()
                store.close()
