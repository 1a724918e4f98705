"""Metered calls on the wire, against an upstream that does as each test says."""

import gzip
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.customers import made_by_operator
from tests.gate.gateways import config_with, metric, used
from tests.gate.wire import Client, Seller, call, chunked
from tests.unit.gateway.metering.calls import HELLO, delta, events, usage
from tests.waiting import wait_for

RULES = """
[[routes]]
match = "/scrape"
cost = 2
max_cost = 75

[[routes]]
match = "POST /llm/*"
format = "openai"
max_cost = 2000

[models.smol]
input = "1"
output = "4"
"""
CHAT = "/llm/chat/completions"
STREAM = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
WORD, REPORT = events(delta("word")), events({"choices": [], "usage": usage(10, 5)})
DONE = events("[DONE]")


@pytest.fixture(scope="module")
def seller():
    with Seller() as server:
        yield server


@pytest.fixture(scope="module")
def gate(stack, seller):
    """A gateway in front of `seller` that reads on briefly, and for few calls."""
    config = config_with(gate="read_on_seconds = 1\nread_on_calls = 4") + RULES
    with stack.replica("gateway", config, KEYTOLL_UPSTREAM_URL=seller.url) as url:
        yield url


@pytest.fixture
def customer(stack):
    return made_by_operator(stack, "enterprise")


@pytest.fixture
def key(customer):
    return ("X-API-Key", customer.key)


def whole(body=b"", lines=b"", status=200):
    return b"HTTP/1.1 %d -\r\ncontent-length: %d\r\n%b\r\n%b" % (status, len(body), lines, body)


def unended(*parts):
    return STREAM + chunked(parts).removesuffix(b"0\r\n\r\n")


def post(path, headers, members):
    body = json.dumps(members).encode()
    return "POST", path, [*headers, ("Content-Length", len(body))], body


def chat(*headers, **members):
    return post(CHAT, headers, {"model": "smol", "messages": HELLO, **members})


def tool_call(*headers):
    return post("/mcp", headers, {"id": 1, "method": "tools/call", "params": {"name": "search"}})


def in_two_parts(seller, first, second=None):
    """The second part waits for the script's `go`. With none, it waits for the gate to close."""

    def act(peer, request):
        request.body = peer.body()
        peer.send(first)
        if second is None:
            peer.wait_closed()
            script.go.set()
        elif script.go.wait(30):
            peer.send(second)

    script = seller.does(act)
    script.go = threading.Event()
    return script


def leave(gate, script, request, after_head):
    with Client(gate) as client:
        client.start(*request)
        wait_for(lambda: script.seen, what="the upstream to be called")
        if after_head:
            client.event()
    call(gate, "GET", "/healthz")  # by its answer, the gate has seen the first client leave


def assert_used(customer, units):
    wait_for(lambda: used(customer) >= units, what="the charge")
    assert used(customer) == units


def test_the_api_states_the_cost(stack, gate, seller, customer, key):
    total = 0
    forged = [("X-Keytoll-Cost", "0"), ("X_Keytoll_Budget", "9999")]
    for answer, cost in [
        (whole(lines=b"X-Keytoll-Cost: 40\r\n"), 40),
        (whole(lines=b"X-Keytoll-Cost: 0\r\n"), 0),
        (whole(lines=b"X-Keytoll-Cost: 7\r\n", status=404), 7),
        (whole(lines=b"X-Keytoll-Cost: 76\r\n"), 75),
        (whole(lines=b"X-Keytoll-Cost: -3\r\n"), 2),
        (whole(), 2),
        (whole(lines=b"X-Keytoll-Cost: 40\r\n", status=500), 0),
    ]:
        script = seller.answers(answer)
        got = call(gate, "GET", "/scrape", [key, script.header, *forged])
        total += cost
        assert (got.values("x-keytoll-cost"), used(customer)) == ([str(cost)], total)
        sent = [header for header in script.seen[0].headers if b"budget" in header[0]]
        assert sent == [(b"x-keytoll-budget", b"75")]
    logs = stack.logs("gateway-replica")
    assert "above max_cost" in logs and "not one whole number" in logs

    script = in_two_parts(seller, unended(b"a"), chunked([], b"X-Keytoll-Cost: 99\r\n"))
    with Client(gate) as client:
        client.start("GET", "/scrape", [key, script.header])
        client.event()
        script.go.set()
        assert client.body() == b"a" and client.trailers == [(b"x-keytoll-cost", b"75")]
    assert script.seen[0].values("te") == ["trailers"]
    assert call(gate, "GET", "/gate/check/scrape", [key]).status == 200
    assert used(customer) == total + 75 + 2


def test_a_client_that_leaves_pays_what_the_api_states_or_else_the_hold(
    gate, seller, customer, key
):
    total = 0
    for first, second, cost in [
        (b"", whole(lines=b"X-Keytoll-Cost: 30\r\n"), 30),
        (unended(b"a"), chunked([b"b" * 10**6], b"X-Keytoll-Cost: 31\r\n"), 31),
        (STREAM.replace(b"OK\r\n", b"OK\r\nX-Keytoll-Cost: 32\r\n"), None, 32),
        (unended(b"a"), None, 75),
    ]:
        script = in_two_parts(seller, first, second)
        leave(gate, script, ("GET", "/scrape", [key, script.header]), after_head=bool(first))
        if second:
            script.go.set()
        total += cost
        assert_used(customer, total)
        assert script.go.wait(10)


def test_racing_calls_stay_within_the_quota_and_a_raised_one_opens_at_once(
    gate, seller, customer, key
):
    def spends_its_budget(peer, request):
        peer.body()
        peer.send(
            whole(lines=b"X-Keytoll-Cost: %b\r\n" % dict(request.headers)[b"x-keytoll-budget"])
        )
        return True

    def status(_=None):
        return call(gate, "GET", "/scrape", [key, script.header]).status

    script = seller.does(spends_its_budget)
    customer.set_limits(monthly_calls=200)
    with ThreadPoolExecutor(20) as pool:
        assert set(pool.map(status, range(40))) == {200, 429}
    status()
    assert (used(customer), len(script.seen), status()) == (200, 3, 429)
    customer.set_limits(monthly_calls=210)
    assert (status(), used(customer)) == (200, 210)


def test_an_llm_call_is_forwarded_to_fit_and_charged_by_its_usage(gate, seller, customer, key):
    script = seller.answers(STREAM + chunked([WORD, REPORT, DONE]))
    tricks = [("Accept-Encoding", "br"), ("Range", "bytes=0-9"), ("Content-Type", "text/plain")]
    request = chat(key, script.header, *tricks, stream=True, n_predict=-1)
    assert call(gate, *request).body == WORD + DONE and used(customer) == 30
    seen = script.seen[0]
    sent = json.loads(seen.body)
    assert 490 < sent["max_tokens"] == sent["n_predict"] < 500
    assert sent["stream_options"] == {"include_usage": True}
    assert [seen.values(name.lower()) for name, _ in tricks] == [
        ["identity"],
        [],
        ["application/json"],
    ]

    zipped = gzip.compress(json.dumps({"usage": usage(5000, 1)}).encode())
    for status, cost in ((200, 5004), (400, 0), (503, 0)):
        script = seller.answers(whole(zipped, b"content-encoding: gzip\r\n", status))
        got = call(gate, *chat(key, script.header, max_tokens=1))
        assert (got.status, got.body, got.values("content-encoding")) == (status, zipped, ["gzip"])
        assert (got.values("x-keytoll-cost"), used(customer)) == ([str(cost)], 5034)

    script = seller.answers(whole(b'{"choices": [{"text": "word"}]}'))
    got = call(gate, *chat(key, script.header))
    assert got.values("x-keytoll-cost-estimated") == ["true"]
    assert got.values("x-keytoll-cost") == [str(used(customer) - 5034)] != ["0"]


def test_what_cannot_be_metered_is_not_forwarded(gate, seller, customer, key):
    script = seller.answers()
    large = "a" * 20_000
    for request, status in [
        (post("/completion", [key, script.header], {}), 404),
        (post("/llm/infill", [key, script.header], {"model": "smol"}), 400),
        (chat(key, script.header, model="big"), 400),
        (post(f"{CHAT}?model=big", [key, script.header], {"model": "smol"}), 400),
        (chat(key, script.header, ("Content-Encoding", "gzip")), 400),
        (chat(key, script.header, messages=large), 400),
        (("POST", CHAT, [key, script.header, ("Content-Length", 10**7)]), 413),
        (chat(script.header, model="big"), 401),
        (chat(("X-API-Key", "wrong"), script.header, messages=large), 401),
        (post("/mcp", [key, script.header], [{"method": "tools/call"}]), 400),
        (tool_call(script.header), 401),
    ]:
        assert call(gate, *request).status == status, request[:3]
    assert (script.seen, used(customer)) == ([], 0)
    preflight = [("Origin", "https://a.example"), ("Access-Control-Request-Method", "POST")]
    assert call(gate, "OPTIONS", CHAT, [*preflight, script.header]).status == 200


def test_leaving_an_llm_call_does_not_make_it_cheaper(stack, gate, seller, customer, key):
    def estimates():
        return metric(stack, gate.internal, "keytoll_gate_metered_calls_total", charge="estimated")

    script = in_two_parts(seller, unended(WORD), chunked([WORD * 5000, REPORT, DONE]))
    leave(gate, script, chat(key, script.header, stream=True), after_head=True)
    script.go.set()
    assert_used(customer, 30)
    script = in_two_parts(seller, b"", whole(json.dumps({"usage": usage(10, 5)}).encode()))
    leave(gate, script, chat(key, script.header), after_head=False)
    script.go.set()
    assert_used(customer, 60)

    script = in_two_parts(seller, b"")
    leave(gate, script, chat(key, script.header), after_head=False)
    assert_used(customer, 60 + 2000)

    # More leave than the gate reads on for, and none of their answers ever ends.
    script = in_two_parts(seller, unended(WORD * 20))
    with ExitStack() as clients:
        for _ in range(6):
            client = clients.enter_context(Client(gate))
            client.start(*chat(key, script.header, stream=True, messages="word" * 10))
            client.event()
    assert_used(customer, 2060 + 6 * (10 + 4 * 20))
    wait_for(lambda: estimates() >= 7, what="the metric")


def test_small_calls_hold_little_so_that_many_run_on_a_small_quota(gate, seller, customer, key):
    customer.set_limits(monthly_calls=500)
    script = in_two_parts(seller, unended(WORD), chunked([REPORT]))
    with ExitStack() as stack:
        clients = [stack.enter_context(Client(gate)) for _ in range(10)]
        for client in clients:
            client.start(*chat(key, script.header, stream=True, max_tokens=5))
            assert client.event().status_code == 200
        kept_out = call(gate, *chat(key, script.header))
        assert json.loads(kept_out.body)["error"]["code"] == "rate_limited"
        assert kept_out.values("retry-after")
        script.go.set()
        assert [client.body() for client in clients] == [WORD] * 10
    assert used(customer) == 300


def test_an_mcp_call_is_given_back_only_for_an_error_or_a_question(gate, seller, customer, key):
    for answer, cost in [
        (whole(b'{"id": 1, "result": {"resultType": "input_required"}}'), 0),
        (whole(b"{}", status=404), 0),
        (whole(b"Not JSON"), 5),
    ]:
        got = call(gate, *tool_call(key, seller.answers(answer).header))
        assert (got.values("x-keytoll-cost"), used(customer)) == ([str(cost)], cost)
    for method in ("GET", "DELETE"):
        assert call(gate, method, "/mcp", [key, seller.answers().header]).body == b"ok"

    script = in_two_parts(seller, unended(b": working\n\n"))
    leave(gate, script, tool_call(key, script.header), after_head=True)
    assert script.go.wait(10) and used(customer) == 10
