"""The console's life: its two ports, its connections and its background work."""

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
from keytoll_ops.console.context import DESK, Desk
from keytoll_ops.console.monitor import Watch
from keytoll_ops.console.sessions import Access
from keytoll_ops.dead_letters.archive import Archive

log = structlog.get_logger()

Place = tuple[str, int]


def serve(settings: Settings, place: Place, internal: Place) -> None:
    """Runs until SIGINT or SIGTERM. Raises ConfigError."""
    logs.configure("console", settings.log_level)
    asyncio.run(jobs.until_stopped(_run(settings, place, internal)))


async def _run(settings: Settings, place: Place, internal: Place) -> None:
    access, config = Access(settings), settings.load_config()
    bus = Bus(settings.require_list("rabbitmq_url"), config.bus)
    with closing(Archive(settings.require("mongodb_url"))) as archive:
        desk, watch = Desk(config.site.name, access, archive, bus), Watch(archive, bus.urls)

        async def checks() -> dict[str, bool]:
            return {"rabbitmq": bus.connected and watch.has_rabbitmq, "mongodb": watch.has_mongodb}

        async with bus.running(), _pages(desk, place), health.internal_port(*internal, checks):
            log.info("started", url="http://{}:{}".format(*place))
            # Not a background job: if collecting ever fails for good, so does the process.
            await watch.run()


@asynccontextmanager
async def _pages(desk: Desk, place: Place) -> AsyncIterator[None]:
    app = web.Application(middlewares=[auth.explain_failures, auth.guard], client_max_size=65536)
    app[DESK] = desk
    app.on_response_prepare.append(auth.add_headers)
    for module in (auth, overview, dead_letters, notices, customers):
        app.add_routes(module.routes)
    try:
        async with health.serving(app, *place, "--port"):
            yield
    finally:
        for work in (unfinished := list(desk.running.values())):
            work.cancel()
        await asyncio.gather(*unfinished, return_exceptions=True)
