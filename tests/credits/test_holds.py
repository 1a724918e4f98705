"""Holds on credits, across two gateways, the death of one, and a loss of Redis's data."""

import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest

from tests.billing.subscribers import at_once
from tests.credits.buyers import credits_of, grant, prepaid, wait_durable
from tests.gate.gateways import config_with, used
from tests.gate.wire import Seller
from tests.waiting import wait_for

ROUTE = '[[routes]]\nmatch = "/scrape"\ncost = 2\nmax_cost = 75\n'


def costs(seller, units):
    """An API that keeps to its budget, and answers only while `go` is set."""

    def act(peer, request):
        peer.body()
        cost = min(units, int(request.values("x-keytoll-budget")[0]))
        script.stated.append(cost)
        script.go.wait(60)
        head = b"HTTP/1.1 200 OK\r\nconnection: close\r\nx-keytoll-cost: %d\r\n" % cost
        peer.send(head + b"content-length: 0\r\n\r\n")

    script = seller.does(act)
    script.stated, script.go = [], threading.Event()
    return script


def test_no_credit_is_spent_twice_or_lost(stack):
    config = config_with(gate="hold_seconds = 2") + ROUTE
    with (
        Seller() as seller,
        stack.replica("gateway", config, KEYTOLL_UPSTREAM_URL=seller.url) as survivor,
        stack.replica("gateway", config, KEYTOLL_UPSTREAM_URL=seller.url) as victim,
        ThreadPoolExecutor() as pool,
    ):
        customer = prepaid(stack, 1010)

        def scrape(gateway, script):
            client = stack.client(customer.key, gateway)
            return client.get("/scrape", headers=[script.header])

        # Racing calls spend the balance to the unit, and no one hears "out of credit" before.
        racing = costs(seller, 50)
        racing.go.set()

        def spend_all(gateway):
            charged = 0
            for _ in range(500):
                answer = scrape(gateway, racing)
                if answer.status_code == 200:
                    charged += int(answer.headers["x-keytoll-cost"])
                elif answer.json()["error"] != "rate_limited":
                    assert (answer.status_code, sum(racing.stated)) == (402, 1010)
                    return charged
            raise AssertionError("It was never refused for money.")

        assert sum(at_once(spend_all, [survivor, victim] * 4)) == 1010
        assert (credits_of(customer)["balance"], used(customer)) == (0, 1010)

        # A dead gateway's hold keeps others out only until it lapses.
        grant(customer, 100)
        stuck = costs(seller, 50)
        lost = pool.submit(scrape, victim, stuck)
        wait_for(lambda: stuck.stated)
        assert scrape(survivor, racing).status_code == 429
        parent = psutil.Process(victim.process.pid)
        for process in [parent, *parent.children(recursive=True)]:
            process.kill()
        with pytest.raises(httpx.TransportError):
            lost.result()
        stuck.go.set()
        wait_for(lambda: scrape(survivor, racing).status_code == 200)
        left = credits_of(customer)["balance"]
        assert 48 <= left <= 50

        # A call that is under way when Redis is emptied is charged, and nothing comes back.
        wait_durable(customer, left)
        slow = costs(seller, 30)
        under_way = pool.submit(scrape, survivor, slow)
        wait_for(lambda: slow.stated)
        stack.redis.flushall()
        slow.go.set()
        assert under_way.result().status_code == 200
        wait_durable(customer, left - 30)
        assert credits_of(customer)["balance"] == left - 30
