"""Starting and stopping the console: its two ports, its connections and its background work."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

import structlog
from aiohttp import web

from keytoll_chassis import jobs
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.messaging.bus import Bus
from keytoll_chassis.telemetry import health, logs
from keytoll_ops.console import auth, customers, dead_letters, notices, overview
from keytoll_ops.console.context import CONTEXT, ConsoleContext
from keytoll_ops.console.monitor import Monitor
from keytoll_ops.console.sessions import Sessions
from keytoll_ops.dead_letters.archive import Archive

log = structlog.get_logger()

HostPort = tuple[str, int]


def serve(settings: Settings, listen_on: HostPort, internal: HostPort) -> None:
    """Runs until SIGINT or SIGTERM. Raises ConfigError."""
    logs.configure("console", settings.log_level)
    asyncio.run(jobs.until_stopped(_run(settings, listen_on, internal)))


async def _run(settings: Settings, listen_on: HostPort, internal: HostPort) -> None:
    sessions, config = Sessions(settings), settings.load_config()
    bus = Bus(settings.require_list("rabbitmq_url"), config.bus)
    with closing(Archive(settings.require("mongodb_url"))) as archive:
        context = ConsoleContext(config.site.name, sessions, archive, bus)
        monitor = Monitor(archive, bus.urls)

        async def checks() -> dict[str, bool]:
            return {
                "rabbitmq": bus.connected and monitor.has_rabbitmq,
                "mongodb": monitor.has_mongodb,
            }

        async with (
            bus.running(),
            _pages(context, listen_on),
            health.internal_port(*internal, checks),
        ):
            log.info("started", url="http://{}:{}".format(*listen_on))
            # Not a background job: if collecting ever fails for good, so does the process.
            await monitor.run()


@asynccontextmanager
async def _pages(context: ConsoleContext, listen_on: HostPort) -> AsyncIterator[None]:
    app = web.Application(middlewares=[auth.explain_failures, auth.guard], client_max_size=65536)
    app[CONTEXT] = context
    app.on_response_prepare.append(auth.add_headers)
    for module in (auth, overview, dead_letters, notices, customers):
        app.add_routes(module.routes)
    try:
        async with health.serving(app, *listen_on, "--port"):
            yield
    finally:
        unfinished = list(context.running.values())
        for task in unfinished:
            task.cancel()
        await asyncio.gather(*unfinished, return_exceptions=True)
