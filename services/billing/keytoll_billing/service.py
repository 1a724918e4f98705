"""Wires the billing service."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import httpx

from keytoll_billing.app import App
from keytoll_billing.checkout import handlers as checkout
from keytoll_billing.checkout import signup
from keytoll_billing.checkout.turnstile import Turnstile
from keytoll_billing.customers import erasure, imports
from keytoll_billing.customers import handlers as customers
from keytoll_billing.notices import handlers as notices
from keytoll_billing.overage import settlements, usage
from keytoll_billing.packs import handlers as packs
from keytoll_billing.reconcile import events
from keytoll_billing.reconcile import handlers as reconcile
from keytoll_billing.stripe_api import Connection, Stripe
from keytoll_billing.subscriptions import tier_changes
from keytoll_chassis import jobs
from keytoll_chassis.service import Chassis, Wiring
from keytoll_contracts.access import Credential
from keytoll_contracts.accounts import Identify
from keytoll_contracts.base import Message, Reply

_TURNSTILE_SECONDS = 5
_SCHEDULE_SECONDS = 30  # how often a replica looks whether a reconcile is due
_MEASURE_SECONDS = 15


@asynccontextmanager
async def wire(chassis: Chassis) -> AsyncIterator[Wiring]:
    settings, config = chassis.settings, chassis.config

    async def still_allowed(message: Message, reply: Reply) -> None:
        """A key that was revoked since must not get a portal link again."""
        credential = getattr(message, "credential", None)
        if isinstance(credential, Credential):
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
                checkout,
                customers,
                erasure,
                events,
                imports,
                notices,
                packs,
                reconcile,
                settlements,
                signup,
                tier_changes,
                usage,
            ],
            replay_guard=still_allowed,
            jobs=[
                partial(jobs.every, pause, partial(reconcile.run_if_due, app), "reconcile"),
                partial(
                    jobs.every,
                    min(pause, _MEASURE_SECONDS),
                    partial(notices.measure, app),
                    "count notices",
                ),
            ],
        )
