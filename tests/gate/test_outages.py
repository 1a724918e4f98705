import secrets
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from keytoll_contracts.gateway import ChargeUsage, LateUsage, ReadLiveUsage, ReportUsage
from tests.customers import assert_problem, made_by_operator
from tests.gate.gateways import config_with, durable, metric, statuses, used
from tests.waiting import free_port, wait_for


def lookups(stack):
    url = stack.info["internal"]["gateway"]
    return metric(stack, url, "keytoll_gate_lookups_total", reason="miss")


@pytest.mark.parametrize("part", ["rabbitmq", "mongodb", "accounts"])
def test_known_keys_work_and_are_counted_while_a_part_is_down(stack, part):
    customer = made_by_operator(stack, daily_calls=5)
    assert statuses(customer.api, 1) == [200]
    # The broker is killed, as a restart is what loses connections; the others need only be silent.
    with stack.down(part) if part == "rabbitmq" else stack.frozen(part):
        assert statuses(customer.api, 5, "/v1/brands") == [200] * 4 + [402]
        if part == "rabbitmq":
            stranger = stack.client(secrets.token_hex(16))
            assert_problem(stranger.get("/v1/brands"), 503, "service_unavailable")
    wait_for(lambda: durable(customer) == 5, 60)


def test_a_killed_gateway_loses_nothing_that_it_counted(stack, customer):
    assert statuses(customer.api, 30) == [200] * 30
    stack.kill("gateway")
    wait_for(lambda: durable(customer) == 30)
    assert used(customer) == 30


def test_a_stream_keeps_its_place_until_it_ends_or_its_gateway_dies(stack, customer):
    stack.cli("accounts", "set", customer.id, "--concurrency", "1")
    assert statuses(customer.api, 20, "/v1/hello") == [200] * 20
    with stack.replica("gateway", config_with(gate="hold_seconds = 2")) as url:
        other = stack.client(customer.key, base_url=url)
        with other.stream("GET", "/v1/events?count=50&interval=1") as stream:
            events = (line for line in stream.iter_lines() if line.startswith("data:"))
            for _ in range(4):  # which outlasts a hold that is not renewed
                next(events)
                assert_problem(customer.api.get("/v1/hello"), 429, "rate_limited")
            assert statuses(customer.api, 1) == [200]
            url.process.kill()
    wait_for(lambda: statuses(customer.api, 1, "/v1/hello") == [200])


def test_usage_that_is_reported_later_reaches_an_emptied_redis_once(stack):
    customer = made_by_operator(stack, "free", monthly_calls=0)
    stack.redis.flushall()
    job = LateUsage(id="job-1", account_id=customer.id, units=30)
    assert stack.ask(ChargeUsage(usage=[job, job])).outcomes == ["counted", "repeated"]
    assert stack.ask(ReadLiveUsage(account_id=customer.id)).balance.units == -30
    refused = assert_problem(customer.api.get("/v1/hello"), 402, "insufficient_credits")
    assert (refused["usage"], used(customer)) == ({"balance": -30}, 30)


def test_quotas_resume_from_the_durable_totals_when_redis_is_emptied(stack):
    customer = made_by_operator(stack, "tiny", daily_calls=9)
    old = stack.client(customer.key)
    customer.api.headers["X-API-Key"] = customer.api.post("/auth/rotate-key").json()["api_key"]
    assert statuses(customer.api, 6) == [200] * 6
    stack.ask(ReportUsage())
    wait_for(lambda: durable(customer) == 6)
    stack.redis.flushall()
    stack.redis.script_flush()
    assert statuses(old, 1) == [401]
    assert statuses(customer.api, 4) == [200, 200, 200, 402]
    assert customer.api.get("/v1/account/usage").json()["requests_overage"] == 4
    wait_for(lambda: durable(customer) == 9)


@pytest.mark.parametrize("outage", ["frozen", "down"])
def test_without_redis_the_gate_refuses_and_then_recovers_by_itself(stack, customer, outage):
    assert statuses(customer.api, 3) == [200] * 3
    wait_for(lambda: durable(customer) == 3)
    with getattr(stack, outage)("redis"):
        assert_problem(customer.api.get("/v1/brands"), 503, "service_unavailable")
        assert customer.api.get("/readyz").status_code == 503
        assert customer.api.get("/v1/public/a").status_code == 200
    assert customer.api.get("/v1/brands").headers["x-ratelimit-remaining"] == "49996"


def test_a_flood_of_made_up_keys_is_throttled_and_known_keys_still_pass(stack, customer):
    assert statuses(customer.api, 1) == [200]
    client, before = stack.client(), lookups(stack)

    def guess(_):
        return client.get("/gate/check", headers={"X-API-Key": secrets.token_hex(16)}).status_code

    with ThreadPoolExecutor(20) as threads:
        answers = Counter(threads.map(guess, range(500)))
    assert answers.keys() == {401, 429}
    assert 300 <= answers[401] <= 340  # the limit, and those that were on their way
    assert lookups(stack) - before < answers[401] / 2
    assert client.get("/gate/check", headers={"X-API-Key": customer.key}).status_code == 200
    assert statuses(stack.client(secrets.token_hex(16)), 1) == [401]


def test_one_unknown_key_is_asked_about_once_for_each_worker_at_most(stack):
    client, before = stack.client(secrets.token_hex(16)), lookups(stack)
    with ThreadPoolExecutor(20) as threads:
        assert set(threads.map(lambda _: statuses(client, 1)[0], range(100))) == {401}
    assert 1 <= lookups(stack) - before <= 2


@pytest.mark.parametrize("hangs_for", [0, 1])  # its parent asks after it every half second
def test_a_dead_worker_is_replaced_and_its_metrics_stay(stack, customer, hangs_for):
    def forbidden():
        url = stack.info["internal"]["gateway"]
        return metric(stack, url, "keytoll_gate_calls_total", outcome="forbidden")

    def workers():
        children = psutil.Process(stack.info["pids"]["gateway"]).children()
        return {c for c in children if c.status() != "zombie" and "spawn_main" in str(c.cmdline())}

    before = forbidden()
    scoped = customer.api.post("/v1/account/api-keys", json={"scopes": ["a"]}).json()["api_key"]
    assert {stack.client(scoped).post("/v1/reports/a").status_code for _ in range(20)} == {403}
    wait_for(lambda: forbidden() == before + 20)
    victim = workers().pop()
    victim.suspend()
    psutil.wait_procs([victim], hangs_for)
    victim.kill()
    wait_for(lambda: len(workers() - {victim}) == 2)
    assert forbidden() == before + 20
    stack.wait_ready()


def test_a_taken_port_is_explained(stack):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ports = ["--port", taken.getsockname()[1], "--internal-port", free_port()]
        done = stack.cli("serve", "gateway", "--host", "127.0.0.1", *ports, code=2)
    assert "Choose another --port" in done.stderr
