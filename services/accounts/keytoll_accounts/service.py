"""Wires the accounts service."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from keytoll_accounts.accounts import (
    admin_commands,
    admin_queries,
    erasure,
    grants,
    subscriptions,
    unpaid,
)
from keytoll_accounts.accounts import handlers as account_handlers
from keytoll_accounts.app import App
from keytoll_accounts.audit import handlers as audit_handlers
from keytoll_accounts.breakdown import handlers as breakdown_handlers
from keytoll_accounts.credits import auto_top_up, purchases, upkeep
from keytoll_accounts.credits import handlers as credit_handlers
from keytoll_accounts.imports import handlers as import_handlers
from keytoll_accounts.keys import handlers as key_handlers
from keytoll_accounts.keys import listing, secret_rotation
from keytoll_accounts.plans.registry import RELOAD_SECONDS
from keytoll_accounts.sign_in import handlers as sign_in_handlers
from keytoll_accounts.sign_in import principals
from keytoll_accounts.usage import handlers as usage_handlers
from keytoll_chassis import jobs
from keytoll_chassis.service import Chassis, Wiring

_HANDLER_MODULES = (
    account_handlers,
    admin_commands,
    admin_queries,
    audit_handlers,
    auto_top_up,
    breakdown_handlers,
    credit_handlers,
    erasure,
    grants,
    import_handlers,
    key_handlers,
    listing,
    purchases,
    secret_rotation,
    sign_in_handlers,
    subscriptions,
    usage_handlers,
)


@asynccontextmanager
async def wire(chassis: Chassis) -> AsyncIterator[Wiring]:
    app = App(chassis)
    load_removed_tiers = partial(app.plans.load_removed, app.tier_plans)

    forget_seconds = min(60, chassis.config.checkout.keep_unpaid_seconds)

    async def prepare() -> None:
        await app.plans.store(app.tier_plans)
        await load_removed_tiers()

    yield Wiring(
        app,
        _HANDLER_MODULES,
        replay_guard=partial(principals.guard_replay, app),
        jobs=[
            partial(jobs.every, RELOAD_SECONDS, load_removed_tiers, "load removed tiers"),
            partial(
                jobs.every, forget_seconds, partial(unpaid.forget_expired, app), "forget unpaid"
            ),
            partial(jobs.every, upkeep.EVERY_SECONDS, partial(upkeep.run, app), "keep up credits"),
        ],
        prepare=prepare,
    )
