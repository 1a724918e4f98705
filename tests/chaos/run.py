"""One run: customers arrive throughout the faults, and then the system is left to settle."""

import asyncio
import json
import math
from contextlib import closing, suppress
from functools import partial
from random import Random

from keytoll_chassis import jobs
from keytoll_chassis.config.loader import load_config
from tests.chaos import faults
from tests.chaos.clients import Clients, Key, open_session, require, retry
from tests.chaos.deployment import CONFIG
from tests.chaos.history import FinalState, History
from tests.chaos.inspector import Inspector
from tests.chaos.virtual_user import VirtualUser

_STEADY_PAUSE_SECONDS = 0.2
_ARRIVAL_SECONDS = 3
_ROOM_SECONDS = 15
_LATEST_ENDED = 10


async def run(deployment, seed, customers, fault_count):
    config, history = load_config(CONFIG), History()
    async with open_session() as http:
        clients = Clients(deployment, http, history)
        users = [VirtualUser(seed, number, clients, config) for number in range(customers)]
        history.customers = [user.record for user in users]
        rounds = faults.choose(Random(seed), fault_count, deployment.cluster)
        await clients.stripe("PUT", "/_sandbox/webhooks", json={"mode": "chaos"})
        with closing(Inspector(deployment, clients, config)) as inspector:
            key = await _known_key(inspector, clients)
            injector = faults.FaultInjector(
                deployment, http, history, partial(_round_trip, clients, key)
            )
            steady = [_call_steadily(clients, key, name, history) for name in clients.gateways]
            async with jobs.running(*steady, _try_ended_keys(users, clients, history)):
                await _run_under_faults(users, rounds, injector, inspector)
            final = await _read_final_state(users, clients, inspector)
        history.crashes = injector.crashes()
    return history, final


async def _known_key(inspector, clients):
    account = ["--email", "steady@example.com", "--tier", "steady", "--json"]
    made = json.loads(await inspector.keytoll("accounts", "create", *account))
    clients.secrets.add(made["api_key"])
    key = Key("steady", made["api_key"])
    while (await clients.call(key, clients.gateways[0])).status != 200:
        await asyncio.sleep(_STEADY_PAUSE_SECONDS)
    return key


async def _round_trip(clients, key):
    """Returns once each gateway has answered a request that needs all three servers."""
    for url in clients.deployment.gateways.values():
        ask = partial(clients.send, "POST", f"{url}/auth/billing-portal", headers=key.header)
        require(await retry(ask, longest_pause=0.5), "the portal")


async def _call_steadily(clients, key, gateway, history):
    while True:
        history.steady_calls.append(await clients.call(key, gateway))
        await asyncio.sleep(_STEADY_PAUSE_SECONDS)


async def _try_ended_keys(users, clients, history):
    """Calls with the keys that were revoked last, since a Redis that crashes could forget those."""
    random = Random()
    while True:
        ended = [(s, key) for s in users for key in s.ended_keys]
        ended.sort(key=lambda pair: pair[0].record.ended_keys[pair[1].id])
        latest = ended[-_LATEST_ENDED:]
        # Shielded, because a call that the history missed could have been counted.
        tries = (s.call_with(key, [random.choice(clients.gateways)]) for s, key in latest)
        await asyncio.shield(asyncio.gather(*tries))
        await asyncio.sleep(1)


async def _run_under_faults(users, rounds, injector, inspector):
    tasks = []
    share = math.ceil(len(users) / max(len(rounds), 1))

    def unfinished():
        return len([task for task in tasks if not task.done()])

    async def arrive(wave):
        for user in wave:
            tasks.append(asyncio.create_task(user.run_scenario()))
            await asyncio.sleep(_ARRIVAL_SECONDS / share)

    try:
        for number, planned_faults in enumerate(rounds or [[]]):
            wave = users[number * share : (number + 1) * share]
            # Without this wait, a slow machine would serve most customers after the last fault.
            with suppress(TimeoutError):
                await faults.until(lambda: unfinished() <= 3 * share, "room", _ROOM_SECONDS)
            # Most of a wave is under way when the fault comes, and the rest walk into it.
            await arrive(wave[: share * 2 // 3])
            await asyncio.gather(arrive(wave[share * 2 // 3 :]), injector.inject(planned_faults))
        print("Settling", flush=True)
        await inspector.settle(unfinished)
    finally:
        for task in tasks:
            task.cancel()
        results = await asyncio.gather(*tasks, return_exceptions=True)
    for error in (result for result in results if isinstance(result, Exception)):
        raise error


async def _read_final_state(users, clients, inspector):
    last_calls = {}
    for number, user in enumerate(users):
        for key in user.ended_keys:
            await user.call_with(key, clients.gateways)
        if user.key:
            (call,) = await user.call_with(user.key, [clients.gateways[number % 2]])
            last_calls[user.record.email] = call
    await inspector.settle()
    await inspector.keytoll("billing", "settle")
    unhandled = await inspector.settle()
    unhandled["the dead letters"] = await inspector.open_letters()
    customer_states = await inspector.customer_states(user.record.email for user in users)
    for email, call in last_calls.items():
        customer_states[email].last_call = call
    return FinalState(
        customer_states, unhandled, inspector.exposed(clients.secrets), inspector.replayed
    )
