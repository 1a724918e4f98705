"""Wires one gateway worker."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI
from starlette.routing import Route

from keytoll_chassis import jobs
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.messaging import handlers
from keytoll_chassis.messaging.consumer import Consumer
from keytoll_chassis.storage import redis
from keytoll_chassis.telemetry import tracing
from keytoll_gateway import handlers as grants
from keytoll_gateway.dashboard import routes as dashboard
from keytoll_gateway.dashboard.overrides import load_pages
from keytoll_gateway.dispatcher import Dispatcher
from keytoll_gateway.routes import (
    account,
    billing,
    checkout,
    credits,
    health,
    keys,
    reference,
    sign_in,
    signup,
    usage_breakdown,
    webhooks,
)
from keytoll_gateway.web import error_handlers
from keytoll_gateway.web.middleware import Middleware
from keytoll_gateway.wiring import Gateway

_ROUTES = (
    checkout,
    signup,
    sign_in,
    account,
    usage_breakdown,
    keys,
    billing,
    credits,
    webhooks,
    reference,
    health,
)


@asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Dispatcher]:
    """Raises ConfigError."""
    gateway = Gateway(settings)
    dispatch = handlers.dispatcher(gateway, handlers.collect("gateway", grants))
    consumer = Consumer("gateway", gateway.bus, dispatch)
    routes = Middleware(_own_routes(gateway, consumer), gateway.problems)
    paths = [
        route.path
        for module in _ROUTES
        for route in module.router.routes
        if isinstance(route, Route)
    ]
    dispatcher = Dispatcher(gateway, routes, paths)
    with tracing.exporting("gateway"):
        async with (
            redis.running(gateway.redis),
            gateway.bus.running(),
            gateway.gate.running(),
            consumer.running(),
            jobs.running(jobs.every(0.2, dispatcher.check_deadlines, "check deadlines")),
        ):
            # Or a new worker would take requests from the others, and answer them 503.
            await gateway.bus.wait_for_first_try()
            yield dispatcher


def _own_routes(gateway: Gateway, consumer: Consumer) -> FastAPI:
    routes = FastAPI(
        openapi_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    routes.state.gateway, routes.state.consumer = gateway, consumer
    routes.state.pages = load_pages(gateway.settings, gateway.config)
    for module in (*_ROUTES, dashboard):
        routes.include_router(module.router)
    error_handlers.answer_with_problems(routes)
    return routes
