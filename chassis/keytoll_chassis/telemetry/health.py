"""The internal port: liveness, readiness and metrics."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, REGISTRY, CollectorRegistry, generate_latest

from keytoll_chassis.errors import ConfigError

Checks = Callable[[], Awaitable[dict[str, bool]]]


@asynccontextmanager
async def internal_port(
    host: str, port: int, checks: Checks, registry: CollectorRegistry = REGISTRY
) -> AsyncIterator[None]:
    async def alive(_: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def ready(_: web.Request) -> web.Response:
        results = await checks()
        good = all(results.values())
        body = {"status": "ready" if good else "not_ready", "checks": results}
        return web.json_response(body, status=200 if good else 503)

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    app = web.Application()
    app.add_routes(
        [web.get("/healthz", alive), web.get("/readyz", ready), web.get("/metrics", metrics)]
    )
    async with serving(app, host, port, "--internal-port"):
        yield


@asynccontextmanager
async def serving(app: web.Application, host: str, port: int, option: str) -> AsyncIterator[None]:
    """Raises ConfigError, which names the `option` that sets the port."""
    # An access log would keep what operators search for, and a line for each probe.
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise ConfigError(
                f"Cannot listen on {host}:{port}: {error.strerror}. Choose another {option}."
            ) from None
        yield
    finally:
        await runner.cleanup()
