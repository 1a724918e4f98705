"""Wires the billing service."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import httpx

from keytoll_billing import (
    checkouts,
    erasure,
    events,
    imports,
    portal,
    reconcile,
    settlements,
    signup,
    tiers,
    usage,
)
from keytoll_billing.app import App
from keytoll_billing.notices import handlers as notices
from keytoll_billing.stripe_api import Connection, Stripe
from keytoll_billing.turnstile import Turnstile
from keytoll_chassis import jobs
from keytoll_chassis.service import Chassis, Wiring
from keytoll_contracts.access import Credential
from keytoll_contracts.accounts import Identify
from keytoll_contracts.base import Message, Reply

_TURNSTILE_SECONDS = 5
_SCHEDULE_SECONDS = 30  # how often a replica looks whether a reconcile is due


@asynccontextmanager
async def wire(chassis: Chassis) -> AsyncIterator[Wiring]:
    settings, config = chassis.settings, chassis.config

    async def still_allowed(message: Message, reply: Reply) -> None:
        """A key that was revoked since must not get a portal link again."""
        if isinstance(credential := getattr(message, "credential", None), Credential):
            await chassis.bus.request(Identify(credential=credential, to_manage=True))

    async with (
        Connection.open(settings) as connection,
        httpx.AsyncClient(timeout=_TURNSTILE_SECONDS) as http,
    ):
        app = App(chassis, Stripe(connection), Turnstile(http, settings, config.site))
        pause = min(_SCHEDULE_SECONDS, config.billing.reconcile_seconds / 2)
        yield Wiring(
            app,
            modules=[
                checkouts,
                erasure,
                events,
                imports,
                notices,
                portal,
                reconcile,
                settlements,
                signup,
                tiers,
                usage,
            ],
            replay_guard=still_allowed,
            jobs=[partial(jobs.every, pause, partial(reconcile.run_if_due, app), "reconcile")],
        )
