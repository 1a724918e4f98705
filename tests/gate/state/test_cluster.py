"""The gate on Redis Cluster. The tests share one, and the last leaves it without a node."""

import asyncio
import os
import signal
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager, closing
from datetime import UTC, datetime

import pytest

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.storage import redis
from keytoll_gateway.gate.state.keyspace import Keyspace
from keytoll_ops.doctor import servers
from keytoll_sandbox.ports import Ports
from keytoll_sandbox.supervisor import Supervisor
from tests.chaos.clusters.valkey_cluster import Cluster
from tests.customers import made_by_operator
from tests.gate.state.world import World, ended, outcome
from tests.waiting import wait_for

KEYSPACE = Keyspace(is_cluster=True)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    directory = tmp_path_factory.mktemp("cluster")
    with closing(Ports()) as ports, Supervisor(directory) as supervisor:
        made = Cluster(directory, ports)
        for program in made.programs:
            (directory / "hold" / program.name).touch()
            supervisor.start(program)
        made.form()
        made.signal = lambda name, number: os.kill(supervisor.pids[name], number)
        yield made


@pytest.fixture
async def workers(cluster):
    """Two running gates with a client each, and what stands in for accounts."""
    async with AsyncExitStack() as stack:
        world, gates = World(None), []
        world.now = datetime.now(UTC)
        for _ in range(2):
            world.redis = await stack.enter_async_context(redis.running(redis.build(cluster.url)))
            await world.start()
            await stack.enter_async_context(world.gate.running())
            gates.append(world.gate)
        yield world, gates


def slot_key(account):
    return KEYSPACE.shard_of(account.id).unreported


async def one_in_each_shard(world, credits):
    accounts = {}
    while len(accounts) < len(KEYSPACE.shards):
        account = world.account()
        if accounts.setdefault(slot_key(account), account) is account:
            await account.plan(monthly_calls=0)
            await account.grant("pack", credits)
    return list(accounts.values())


@asynccontextmanager
async def load(accounts, gates):
    """Calls of one unit, half of them held and settled. Yields each account's outcomes."""
    seen, stop = {account: Counter() for account in accounts}, asyncio.Event()

    async def customer(account, gate, max_cost):
        while not stop.is_set():
            call = await account.call(1, max_cost, gate=gate)
            seen[account][outcome(call)] += 1
            if outcome(call) == "admitted":
                await ended(call.keep)
            await asyncio.sleep(0.05)

    tasks = [
        asyncio.create_task(customer(account, gate, max_cost))
        for account in accounts
        for gate, max_cost in zip(gates, (None, 3), strict=True)
    ]
    try:
        yield seen
    finally:
        stop.set()
        await asyncio.gather(*tasks)


async def served(seen, accounts):
    """Waits until each of them has had another call let through."""
    before = {account: seen[account]["admitted"] for account in accounts}
    await asyncio.to_thread(
        wait_for, lambda: all(seen[each]["admitted"] > before[each] for each in accounts), 30
    )


def test_a_gateway_serves_its_own_routes_and_the_doctor_sees_every_primary(stack, cluster):
    customer = made_by_operator(stack, "tiny")
    with stack.replica("gateway", KEYTOLL_REDIS_URL=cluster.url) as url:
        old = stack.client(customer.key, base_url=url)
        assert old.get("/v1/hello").status_code == 200
        rotated = old.post("/auth/rotate-key", headers={"Idempotency-Key": "once" * 6})
        assert old.get("/v1/hello").status_code == 401
        new = stack.client(rotated.json()["api_key"], base_url=url)
        assert new.get("/v1/account/usage").json()["requests_used"] == 1
    cluster.nodes["node-1"].config_set("maxmemory-policy", "allkeys-lru")
    (finding,) = asyncio.run(servers.redis(Settings(redis_url=cluster.url)))
    cluster.nodes["node-1"].config_set("maxmemory-policy", "noeviction")
    assert str(cluster.ports["node-1"][0]) in repr(finding) and "noeviction" in repr(finding)


async def test_limits_are_exact_through_a_resharding_and_a_planned_failover(cluster, workers):
    world, gates = workers
    accounts = await one_in_each_shard(world, credits=1000)
    shares = Counter(cluster.holders(slot_key(account))[0] for account in accounts)
    assert sorted(shares.values()) == [5, 5, 6]
    moving = [each for each in accounts if cluster.holders(slot_key(each))[0] == "node-0"][:3]
    async with load(accounts, gates) as seen:
        await served(seen, accounts)
        for account in moving:
            await asyncio.to_thread(cluster.move_slot, slot_key(account), "node-0", "node-1")
        await served(seen, accounts)
        cluster.ask("node-5", "FAILOVER")
        await asyncio.to_thread(wait_for, lambda: cluster.is_primary("node-5"))
        await served(seen, accounts)
    for gate in gates:
        await gate.open_calls.retry_ends()
    for account in accounts:
        left = (await account.balance()).units
        # A call that timed out on a slow machine may have been counted all the same.
        assert 0 <= 1000 - seen[account]["admitted"] - left <= seen[account]["service_unavailable"]
        await account.charge(left - 6)
        races = await asyncio.gather(*(account.admitted(9, gate=gate) for gate in gates))
        assert sum(races) == 6 or seen[account]["service_unavailable"]
    assert sum(each["service_unavailable"] for each in seen.values()) < len(accounts)
    await moving[0].key(revoked=True)
    assert outcome(await moving[0].call(gate=gates[0])) == "authentication_required"
    await world.gate.report_usage()
    assert [each.durable_usage() for each in accounts] == [await a.usage() for a in accounts]


async def test_a_dead_primary_stops_only_its_accounts_and_forgets_no_revocation(cluster, workers):
    world, gates = workers
    await asyncio.to_thread(wait_for, cluster.is_whole)
    accounts = await one_in_each_shard(world, credits=10_000)
    hit = [each for each in accounts if cluster.holders(slot_key(each))[0] == "node-1"]
    others, revoked = [each for each in accounts if each not in hit], hit.pop()
    async with load(hit + others, gates) as seen:
        await served(seen, hit + others)
        assert outcome(await revoked.call(gate=gates[0])) == "admitted"
        cluster.nodes["node-1"].execute_command("WAIT", 1, 1000)
        cluster.signal("node-4", signal.SIGSTOP)
        cluster.nodes["node-1"].client_kill_filter(_type="replica")
        await revoked.key(revoked=True)
        world.connected = False  # so that no refresh can bring the revocation back
        cluster.signal("node-1", signal.SIGKILL)
        cluster.signal("node-4", signal.SIGCONT)
        await served(seen, others)
        assert await redis.takes_writes(world.redis)
        await asyncio.to_thread(wait_for, lambda: cluster.is_primary("node-4"), 30)
        await served(seen, hit)
    assert all(seen[account]["service_unavailable"] for account in hit)
    async with asyncio.timeout(10):
        while outcome(await revoked.call(gate=gates[0])) != "authentication_required":
            await asyncio.sleep(0.05)
    for account in others:
        spent, outcomes = 10_000 - (await account.balance()).units, seen[account]
        assert 0 <= spent - outcomes["admitted"] <= outcomes["service_unavailable"]
