"""Stopping and reloading a gateway under load, and a gateway that is full."""

import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import h11
import pytest

from tests.customers import made_by_operator
from tests.gate.gateways import config_with, used, worker_of
from tests.gate.wire import OK, Client, call
from tests.waiting import free_port, wait_for

STREAM = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n"


def test_a_drain_finishes_what_it_can_and_refunds_the_rest(stack, seller, customer, key):
    release = threading.Event()
    slow = seller.does(lambda peer, _: release.wait(30) and peer.send(OK))
    silent = seller.does(lambda peer, _: peer.wait_closed())
    endless = seller.does(lambda peer, _: peer.send(STREAM) or peer.wait_closed())
    config = config_with(gate="drain_seconds = 3")
    with ExitStack() as opened:
        url = opened.enter_context(
            stack.replica("gateway", config, KEYTOLL_UPSTREAM_URL=seller.url)
        )
        finishing, unanswered, streaming = (opened.enter_context(Client(url)) for _ in range(3))
        for client, script in ((finishing, slow), (unanswered, silent), (streaming, endless)):
            client.start("POST", "/a", [script.header, key])
            wait_for(lambda script=script: script.seen)
        url.process.terminate()
        wait_for(lambda: refuses_connections(url))
        release.set()
        answer = finishing.answer()
        assert (answer.body, answer.values("connection")) == (b"ok", ["close"])
        answer = unanswered.answer()
        assert (answer.status, json.loads(answer.body)["error"]) == (503, "service_unavailable")
        with pytest.raises(h11.RemoteProtocolError, match="without sending complete"):
            streaming.answer()
        assert url.process.wait(30) == 0
    assert used(customer) == 1


def refuses_connections(url):
    try:
        Client(url).socket.close()
    except ConnectionError:
        return True
    return False


def test_a_reload_under_load_loses_no_call_and_a_bad_file_changes_nothing(stack, seller, customer):
    script, stop, port = seller.answers(), threading.Event(), free_port()
    path = Path(stack.directory, f"replica-{port}.toml")

    def keep_calling(client):
        statuses = []
        while not stop.wait(0.01):
            statuses.append(client.post("/a", headers=[script.header], content=b"a").status_code)
        return statuses

    def reload(rules):
        path.write_text(config_with() + rules)
        url.process.send_signal(signal.SIGHUP)

    with (
        stack.replica("gateway", config_with(), port, KEYTOLL_UPSTREAM_URL=seller.url) as url,
        ThreadPoolExecutor(3) as threads,
    ):
        old = worker_of(url)
        callers = [threads.submit(keep_calling, stack.client(customer.key, url)) for _ in range(3)]
        try:
            reload('[[routes]]\nmatch = "/auth/me"\ncost = 2')
            mistake = '(\\"/auth/me\\") can never match'
            wait_for(lambda: mistake in stack.logs("gateway-replica"), 60)
            reload('[[routes]]\nmatch = "/open"\npublic = true')
            wait_for(lambda: not old.is_running(), 60)
            assert call(url, "GET", "/open", [script.header]).status == 200
        finally:
            stop.set()
        statuses = [status for caller in callers for status in caller.result()]
    assert set(statuses) == {200}
    assert used(customer) == len(statuses)


def test_a_full_gateway_closes_the_idle_connections_of_whoever_has_most(stack, seller, key):
    config = config_with(gate="max_connections = 20\nkeep_alive_seconds = 1")
    endless = seller.does(lambda peer, _: peer.send(STREAM) or peer.wait_closed())
    other = ("X-API-Key", made_by_operator(stack, "agency").key)
    with ExitStack() as opened:
        url = opened.enter_context(
            stack.replica("gateway", config, KEYTOLL_UPSTREAM_URL=seller.url)
        )
        streams, statuses = [opened.enter_context(Client(url)) for _ in range(16)], []
        for client in streams:
            client.start("GET", "/a", [endless.header, key])
            statuses.append(client.event().status_code)
        assert statuses == [200] * 15 + [429]
        modest = opened.enter_context(Client(url, source=stack.client().address))
        idle = [opened.enter_context(Client(url)) for _ in range(40)]
        wait_for(lambda: sum(client.was_closed() for client in idle) >= 36)
        modest.start("GET", "/a", [seller.answers().header, other])
        assert modest.answer().body == b"ok"
        assert not any(client.was_closed() for client in streams[:15])
        assert modest.socket.recv(1) == b""  # after keep_alive_seconds, and not the default 75
