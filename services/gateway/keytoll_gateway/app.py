"""Wires one gateway worker."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.messaging import handlers
from keytoll_chassis.messaging.consumer import Consumer
from keytoll_chassis.storage import redis
from keytoll_chassis.telemetry import logs, tracing
from keytoll_gateway import handlers as grants
from keytoll_gateway.dashboard import routes as dashboard
from keytoll_gateway.dashboard.overrides import load_pages
from keytoll_gateway.dispatcher import Dispatcher
from keytoll_gateway.routes import (
    account,
    billing,
    checkout,
    health,
    keys,
    reference,
    sign_in,
    signup,
    webhooks,
)
from keytoll_gateway.web import error_handlers
from keytoll_gateway.wiring import Gateway

_ROUTES = (checkout, signup, sign_in, account, keys, billing, webhooks, reference, health)


def create_app() -> Dispatcher:
    settings = Settings()
    logs.configure("gateway", settings.log_level)
    gateway = Gateway(settings)
    dispatch = handlers.dispatcher(gateway, handlers.collect("gateway", grants))
    consumer = Consumer("gateway", gateway.bus, dispatch)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, object]]:
        with tracing.exporting("gateway"):
            async with (
                redis.running(gateway.redis),
                gateway.bus.running(),
                gateway.gate.running(),
                consumer.running(),
            ):
                # Or a new worker would take requests from the others, and answer them 503.
                await gateway.bus.wait_for_first_try()
                yield {"check": gateway.gate.check}  # for gate/quick_checks.py

    routes = FastAPI(
        lifespan=lifespan,
        openapi_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    routes.state.gateway, routes.state.consumer = gateway, consumer
    routes.state.pages = load_pages(settings, gateway.config)
    for module in (*_ROUTES, dashboard):
        routes.include_router(module.router)
    error_handlers.answer_with_problems(routes)
    return Dispatcher(gateway, routes)
