"""A gateway whose Redis is behind Sentinels."""

import asyncio
import json
import os
import signal
from contextlib import closing
from functools import partial

import pytest

from keytoll_chassis.errors import ConfigError
from keytoll_chassis.storage import redis
from keytoll_sandbox.ports import Ports
from keytoll_sandbox.supervisor import Supervisor
from tests.chaos.clusters import valkey
from tests.customers import made_by_operator
from tests.waiting import wait_for


@pytest.fixture
def sentinels(tmp_path):
    with closing(Ports()) as ports, Supervisor(tmp_path) as supervisor:
        group = valkey.plan(tmp_path, ports, down_after_ms=1500)
        for program in group.programs:
            (tmp_path / "hold" / program.name).touch()
            supervisor.start(program)
        wait_for(group.is_whole, 60)
        yield group, lambda name, number: os.kill(supervisor.pids[name], number)


def test_a_revocation_and_a_spend_cap_that_a_failover_forgot_are_written_again(stack, sentinels):
    group, send = sentinels
    customer, primary = made_by_operator(stack, "tiny"), group.leader()
    replica = group.replica_of(primary)
    with stack.replica("gateway", KEYTOLL_REDIS_URL=group.url) as url:
        old = stack.client(customer.key, base_url=url)
        assert old.get("/v1/hello").status_code == 200
        wait_for(lambda: group.clients[replica].exists(f"gate:{{0}}:counters:{customer.id}"))
        send(replica, signal.SIGSTOP)
        group.clients[primary].client_kill_filter(_type="replica")
        new = stack.client(old.post("/auth/rotate-key").json()["api_key"], base_url=url)
        assert old.get("/v1/hello").status_code == 401
        assert new.put("/v1/account/spend-cap", json={"amount": "0"}).status_code == 200
        # Without accounts, nothing but the gateway's memory can tell the new primary.
        with stack.frozen("accounts"):
            send(primary, signal.SIGKILL)
            send(replica, signal.SIGCONT)
            wait_for(lambda: group.leader() == replica, 60, "the failover")
            wait_for(lambda: old.get("/v1/hello").status_code == 401, 10, "the old key to fail")
        # Read in Redis, as a call with the new key would fetch the account's grant in any case.
        plan = partial(group.clients[replica].hget, f"gate:{{0}}:details:{customer.id}", "plan")
        wait_for(lambda: json.loads(plan()).get("spend_cap_micros") == 0, what="the cap")
        wait_for(lambda: new.get("/v1/hello").status_code in (200, 402))


async def test_a_client_leaves_a_deposed_primary_that_still_answers(sentinels):
    group, send = sentinels
    deposed = group.leader()
    async with redis.running(redis.build(group.url)) as client:
        before = (await client.info("server"))["tcp_port"]
        send(deposed, signal.SIGSTOP)
        await asyncio.to_thread(wait_for, lambda: group.leader() not in (None, deposed), 60)
        # One silent Sentinel must not hide the others.
        send("sentinel-1", signal.SIGSTOP)
        pool = client.connection_pool
        await asyncio.to_thread(wait_for, lambda: pool.master_address[1] != before)
        send(deposed, signal.SIGCONT)
        assert (await client.info("server"))["tcp_port"] != before


def test_an_address_names_sentinels_a_service_and_two_sets_of_credentials():
    pool = redis.build(
        "rediss+sentinel://ann:p%40ss@127.0.0.1:26380,[::1]/paid/2"
        "?sentinel_username=bob&sentinel_password=s%26&ssl_ca_certs=ca.pem"
    ).connection_pool
    primary = pool.make_connection()
    sentinels = [each.connection_pool.make_connection() for each in pool.sentinel_manager.sentinels]
    assert (pool.service_name, primary.db) == ("paid", 2)
    assert (primary.username, primary.password) == ("ann", "p@ss")
    assert [(each.host, each.port, each.username, each.password) for each in sentinels] == [
        ("127.0.0.1", 26380, "bob", "s&"),
        ("::1", 26379, "bob", "s&"),
    ]
    assert [each.ca_certs for each in (primary, *sentinels)] == ["ca.pem"] * 3


@pytest.mark.parametrize(
    "url",
    [
        "redis+sentinel://:hunter2@127.0.0.1:26379",
        "redis+sentinel://:hunter2@127.0.0.1:26379,/paid",
        "redis+sentinel://:hunter2@127.0.0.1:port/paid",
        "redis+sentinel://:hunter2@127.0.0.1/paid/first",
        "redis+sentinel://:hunter2@127.0.0.1/paid?sentinel_pasword=hunter2",
        "redis+cluster://:hunter2@127.0.0.1:6379,",
        "redis+cluster://:hunter2@127.0.0.1/3",
        "rediss+cluster://127.0.0.1?pasword=hunter2",
        "redis://:hunter2/@127.0.0.1",
        "redis://127.0.0.1?pasword=hunter2",
    ],
)
def test_a_bad_address_is_named_and_not_shown(url):
    with pytest.raises(ConfigError, match="KEYTOLL_REDIS_URL") as raised:
        redis.build(url)
    assert "hunter2" not in str(raised.value)
