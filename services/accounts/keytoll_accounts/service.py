"""Wires the accounts service."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from keytoll_accounts import (
    accounts,
    audit,
    callers,
    directory,
    erasure,
    grants,
    imports,
    key_list,
    keys,
    plans,
    rolling,
    sign_in,
    subscriptions,
    support,
    unpaid,
    usage,
)
from keytoll_accounts.app import App
from keytoll_chassis import jobs
from keytoll_chassis.service import Chassis, Wiring


@asynccontextmanager
async def wire(chassis: Chassis) -> AsyncIterator[Wiring]:
    app = App(chassis)
    modules = (accounts, audit, grants, key_list, keys, rolling, sign_in, subscriptions, usage)
    for_operators = (directory, erasure, imports, support)
    load_removed_tiers = partial(app.plans.load_removed, app.tier_plans)

    forget_seconds = min(60, chassis.config.checkout.keep_unpaid_seconds)

    async def prepare() -> None:
        await app.plans.store(app.tier_plans)
        await load_removed_tiers()

    yield Wiring(
        app,
        (*modules, *for_operators),
        replay_guard=partial(callers.guard_replay, app),
        jobs=[
            partial(jobs.every, plans.RELOAD_SECONDS, load_removed_tiers, "load removed tiers"),
            partial(
                jobs.every, forget_seconds, partial(unpaid.forget_expired, app), "forget unpaid"
            ),
        ],
        prepare=prepare,
    )
