"""One run: customers arrive throughout the faults, and then the system is left to settle."""

import asyncio
import json
from contextlib import closing, suppress
from functools import partial
from random import Random

from keytoll_chassis import jobs
from keytoll_chassis.config.loader import load_config
from tests.chaos import faults
from tests.chaos.clients import Clients, Key, insist, open_session, require
from tests.chaos.deployment import CONFIG
from tests.chaos.history import FinalState, History
from tests.chaos.inspector import Aftermath
from tests.chaos.virtual_user import Shopper

_STEADY_PAUSE_SECONDS = 0.2
_ARRIVAL_SECONDS = 3
_ROOM_SECONDS = 15
_LATEST_ENDED = 10


async def run(deployment, seed, customers, fault_count):
    config, history = load_config(CONFIG), History()
    async with open_session() as http:
        clients = Clients(deployment, http, history)
        shoppers = [Shopper(seed, number, clients, config) for number in range(customers)]
        history.customers = [shopper.record for shopper in shoppers]
        rounds = faults.choose(Random(seed), fault_count, deployment.cluster)
        await clients.stripe("PUT", "/_sandbox/webhooks", json={"mode": "chaos"})
        with closing(Aftermath(deployment, clients, config)) as aftermath:
            key = await _known_key(aftermath, clients)
            striker = faults.Faults(deployment, http, history, partial(_round_trip, clients, key))
            steady = [_call_steadily(clients, key, name, history) for name in clients.gateways]
            async with jobs.running(*steady, _try_ended_keys(shoppers, clients, history)):
                await _shop_under_faults(shoppers, rounds, striker, aftermath)
            final = await _read_final_state(shoppers, clients, aftermath)
        history.crashes = striker.crashes()
    return history, final


async def _known_key(aftermath, clients):
    account = ["--email", "steady@example.com", "--tier", "steady", "--json"]
    made = json.loads(await aftermath.keytoll("accounts", "create", *account))
    clients.secrets.add(made["api_key"])
    key = Key("steady", made["api_key"])
    while (await clients.call(key, clients.gateways[0])).status != 200:
        await asyncio.sleep(_STEADY_PAUSE_SECONDS)
    return key


async def _round_trip(clients, key):
    """Returns once each gateway has answered a request that needs all three servers."""
    for url in clients.deployment.gateways.values():
        ask = partial(clients.send, "POST", f"{url}/auth/billing-portal", headers=key.header)
        require(await insist(ask, longest_pause=0.5), "the portal")


async def _call_steadily(clients, key, gateway, history):
    while True:
        history.steady_calls.append(await clients.call(key, gateway))
        await asyncio.sleep(_STEADY_PAUSE_SECONDS)


async def _try_ended_keys(shoppers, clients, history):
    """Those that ended last are the ones that Redis could forget."""
    random = Random()
    while True:
        ended = [(s, key) for s in shoppers for key in s.ended_keys]
        ended.sort(key=lambda pair: pair[0].record.ended_keys[pair[1].id])
        latest = ended[-_LATEST_ENDED:]
        # Shielded, because a call that the history missed could have been counted.
        tries = (s.call_with(key, [random.choice(clients.gateways)]) for s, key in latest)
        await asyncio.shield(asyncio.gather(*tries))
        await asyncio.sleep(1)


async def _shop_under_faults(shoppers, rounds, striker, aftermath):
    visits, share = [], -(-len(shoppers) // max(len(rounds), 1))

    def unfinished():
        return sum(not visit.done() for visit in visits)

    async def arrive(wave):
        for shopper in wave:
            visits.append(asyncio.create_task(shopper.visit()))
            await asyncio.sleep(_ARRIVAL_SECONDS / share)

    try:
        for number, blows in enumerate(rounds or [[]]):
            wave = shoppers[number * share : (number + 1) * share]
            # Or a slow machine would serve most customers after the last fault.
            with suppress(TimeoutError):
                await faults.until(lambda: unfinished() <= 3 * share, "room", _ROOM_SECONDS)
            # Most of a wave is under way when the fault comes, and the rest walk into it.
            await arrive(wave[: share * 2 // 3])
            await asyncio.gather(arrive(wave[share * 2 // 3 :]), striker.inflict(blows))
        print("Settling", flush=True)
        await aftermath.settle(unfinished)
    finally:
        for visit in visits:
            visit.cancel()
        results = await asyncio.gather(*visits, return_exceptions=True)
    for error in (result for result in results if isinstance(result, Exception)):
        raise error


async def _read_final_state(shoppers, clients, aftermath):
    last_calls = {}
    for number, shopper in enumerate(shoppers):
        for key in shopper.ended_keys:
            await shopper.call_with(key, clients.gateways)
        if shopper.key:
            (call,) = await shopper.call_with(shopper.key, [clients.gateways[number % 2]])
            last_calls[shopper.record.email] = call
    await aftermath.settle()
    await aftermath.keytoll("billing", "settle")
    unhandled = await aftermath.settle()
    unhandled["the dead letters"] = await aftermath.open_letters()
    holdings = await aftermath.holdings(shopper.record.email for shopper in shoppers)
    for email, call in last_calls.items():
        holdings[email].last_call = call
    return FinalState(holdings, unhandled, aftermath.exposed(clients.secrets), aftermath.replayed)
