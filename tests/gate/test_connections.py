"""A gateway with the default limits: no caller fills a buffer, and no byte is lost at an end."""

import json
import re
import resource
import socket
import ssl
import threading
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress

import pytest
import trustme

from tests.customers import made_by_operator
from tests.gate.gateways import config_with, used, worker_of
from tests.gate.wire import OK, Client, Seller, call, chunked
from tests.waiting import wait_for

CHUNKED = ("Transfer-Encoding", "chunked")
STREAM = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n"
LARGE = bytes(range(256)) * 80_000
UPSTREAMS = """
[upstreams.secure]
url = "{url}/base"
headers_from_env = {{ Authorization = "SELLERS_TOKEN" }}

[[routes]]
match = "/secure/*"
upstream = "secure"
"""


@pytest.fixture(scope="module")
def secure_seller(tmp_path_factory):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    with Seller(tls) as server:
        server.url = server.url.replace("http", "https")
        server.authority = str(tmp_path_factory.mktemp("tls") / "authority.pem")
        authority.cert_pem.write_to_path(server.authority)
        yield server


@pytest.fixture(scope="module")
def proxy(stack, seller, secure_seller):
    config = config_with(gate='key_headers = ["ApiKey"]\nkey_query = "api_key"')
    env = {
        "KEYTOLL_UPSTREAM_URL": seller.url,
        "SSL_CERT_FILE": secure_seller.authority,
        "SELLERS_TOKEN": "Bearer sellers-own",
    }
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with ExitStack() as running:
        running.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))  # as Docker sets it
        config += UPSTREAMS.format(url=secure_seller.url)
        url = running.enter_context(stack.replica("gateway", config, **env))
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 8192)), hard))
        yield url


def push(client, data):
    """Sends until the gateway stops taking it."""
    client.socket.settimeout(1)
    with suppress(OSError):
        client.send(data)
    client.socket.settimeout(30)


def test_a_flood_without_a_key_fills_no_buffer(proxy, seller, key):
    worker = worker_of(proxy)
    before = worker.memory_info().rss
    with Client(proxy) as pipelining, Client(proxy) as trailing, Client(proxy) as extending:
        push(pipelining, b"GET /a HTTP/1.1\r\nHost: a\r\n\r\n" * 100_000)
        trailing.start("POST", "/auth/checkout", [CHUNKED])
        push(trailing, b"0\r\n" + b"a: b\r\n" * 3_000_000)
        extending.start("POST", "/auth/checkout", [CHUNKED])
        push(extending, b"1;" + b"a" * 1_000_000)
        assert call(proxy, "GET", "/a", [seller.answers().header, key]).body == b"ok"
        assert worker.memory_info().rss - before < 20e6
        assert trailing.answer().status == extending.answer().status == 400


def test_unfinished_bodies_share_one_budget_and_the_greediest_address_pays(stack, proxy):
    fields = [("Content-Length", 1_000_000)]
    with ExitStack() as opened:
        modest = opened.enter_context(Client(proxy, source=stack.client().address))
        modest.start("POST", "/webhooks/stripe", fields, bytes(999_999))
        greedy = [opened.enter_context(Client(proxy)) for _ in range(150)]
        for client in greedy:
            with suppress(ConnectionError):
                client.start("POST", "/webhooks/stripe", fields, bytes(999_999))
        wait_for(lambda: sum(client.was_closed() for client in greedy) >= 10)
        modest.send(b"a")
        assert json.loads(modest.answer().body)["error"] == "invalid_signature"


def test_an_account_with_every_stream_it_can_open_leaves_room_for_others(stack, proxy, seller, key):
    stream = seller.does(lambda peer, _: peer.send(STREAM) or peer.wait_closed())
    with ExitStack() as opened:
        clients = [opened.enter_context(Client(proxy)) for _ in range(1024)]
        for client in clients:
            client.start("GET", "/a", [stream.header, key])
        wait_for(lambda: len(stream.seen) == 768, 60)  # more than 1,024 files would allow
        other = ("X-API-Key", made_by_operator(stack, "agency").key)
        assert call(proxy, "GET", "/a", [seller.answers().header, other]).body == b"ok"
        assert call(proxy, "GET", "/v1/public/a", [seller.answers().header]).body == b"ok"
        statuses = [client.event().status_code for client in clients]
    assert (statuses.count(200), statuses.count(429)) == (768, 256)


@pytest.mark.parametrize("head", [b"content-length: 3000000\r\n", b""])
def test_an_upstream_on_tls_that_answers_and_closes_loses_nothing(proxy, secure_seller, key, head):
    raw = b"HTTP/1.1 200 OK\r\nconnection: close\r\n%b\r\n%b" % (head, LARGE[:3_000_000])
    script = secure_seller.answers(raw, then_closes=True)
    for _ in range(8):
        assert call(proxy, "GET", "/secure/a", [script.header, key]).body == LARGE[:3_000_000]


@pytest.fixture(params=["/a", "/secure/a"])
def either(request, seller, secure_seller):
    return request.param, secure_seller if "secure" in request.param else seller


@pytest.mark.parametrize("connection", ["keep-alive", "close"])
def test_an_upstream_that_answers_at_once_and_reads_on_gets_it_all(proxy, either, key, connection):
    (path, upstream), bodies = either, []

    def accept(peer, _):
        peer.send(OK.replace(b"200 OK", b"202 Accepted"))
        bodies.append(peer.body())

    fields = [upstream.does(accept).header, key, ("Connection", connection)]
    assert call(proxy, "PUT", path, [*fields, ("Content-Length", len(LARGE))], LARGE).status == 202
    assert wait_for(lambda: bodies) == [LARGE]


def test_an_upstream_that_refuses_an_upload_and_closes_is_heard(proxy, either, key):
    path, upstream = either
    script = upstream.does(lambda peer, _: peer.send(OK.replace(b"200 OK", b"413 Too Large")))
    fields = [script.header, key, ("Content-Length", len(LARGE))]
    assert {call(proxy, "PUT", path, fields, LARGE).status for _ in range(8)} == {413}


def test_a_client_that_sends_all_before_it_reads_sees_its_refusal(stack, proxy, seller):
    key = made_by_operator(stack, monthly_calls=1, tier="free").key
    assert call(proxy, "GET", "/a", [seller.answers().header, ("X-API-Key", key)]).status == 200
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError) as refused:
        opener.open(urllib.request.Request(f"{proxy}/a", LARGE, {"X-API-Key": key}))
    with refused.value as answer:
        assert (answer.status, answer.headers["x-should-retry"]) == (429, "false")


def test_a_client_that_closes_only_its_own_side_gets_its_answer(proxy, either, key):
    path, upstream = either
    closed = threading.Event()
    script = upstream.does(lambda peer, _: closed.wait(20) and peer.send(OK))
    with Client(proxy) as client:
        client.start("GET", path, [script.header, key])
        client.socket.shutdown(socket.SHUT_WR)
        closed.set()
        assert client.answer().body == b"ok"


def test_an_http_1_0_client_can_tell_that_an_answer_was_cut(proxy, seller, key):
    script = seller.answers(STREAM + b"2\r\nok\r\n", then_closes=True)
    with pytest.raises(ConnectionResetError):
        call(proxy, "GET", "/a", [script.header, key], version="1.0")


def test_trailers_cross_both_ways_without_the_gates_own(proxy, seller, key):
    def echo(peer, request):
        request.body = peer.body()
        request.trailers = peer.trailers
        peer.send(STREAM + chunked([b"ok"], b"X-Sum: 2\r\n"))

    script = seller.does(echo)
    body = chunked([b"a\r\n\r\nb"], b"X-Sum: 1\r\nX-Keytoll-Account: forged\r\nCookie: a\r\n")
    with Client(proxy) as client:
        client.start("POST", "/a", [script.header, key, CHUNKED], body)
        assert (client.answer().body, client.trailers) == (b"ok", [(b"x-sum", b"2")])
    assert (script.seen[0].body, script.seen[0].trailers) == (b"a\r\n\r\nb", [(b"x-sum", b"1")])


def test_pipelined_requests_are_answered_in_turn_however_they_are_split(proxy, seller, customer):
    def request(line, key, rest="\r\n"):
        return f"{line} HTTP/1.1\r\nHost: a\r\n{script}\r\nX-API-Key: {key}\r\n{rest}"

    script, good = ": ".join(seller.answers().header), customer.key
    hidden = request("GET /gate/check", good)
    conversation = [
        (200, request("GET /gate/check", good)),
        (401, request("POST /a", "wrong", f"Content-Length: {len(hidden)}\r\n\r\n{hidden}")),
        (200, request("POST /a", good, "Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n")),
        (200, "\r\n" + request("GET /healthz", good)),
        (200, request("POST /gate/check", good, "Content-Length: 2\r\n\r\nab")),
        (200, request("GET /a", good, "Connection: close\r\n\r\n")),
    ]
    sent = "".join(text for _, text in conversation).encode()
    for size in (len(sent), 1, 37):
        with Client(proxy) as client:
            client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for start in range(0, len(sent), size):
                client.send(sent[start : start + size])
            answers = b"".join(iter(lambda client=client: client.socket.recv(65536), b""))
        statuses = [int(status) for status in re.findall(rb"HTTP/1.1 (\d+)", answers)]
        assert statuses == [status for status, _ in conversation]
    assert used(customer) == 3 * 4


def test_a_named_upstream_gets_its_routes_and_the_sellers_credential(proxy, secure_seller, key):
    script = secure_seller.answers()
    call(proxy, "GET", "/secure/a", [script.header, key, ("Authorization", "the client's")])
    (seen,) = script.seen
    assert seen.start.target == b"/base/secure/a"
    assert seen.values("authorization") == ["Bearer sellers-own"]
    assert call(proxy, "TRACE", "/secure/a", [script.header, key]).status == 405


def test_a_redirect_leads_to_the_gate_and_a_page_can_read_the_limits(proxy, seller, key):
    lines = f"307 Elsewhere\r\nlocation: {seller.url}/items/?a=1\r\naccess-control-allow-origin: *"
    script = seller.answers(OK.replace(b"200 OK", lines.encode()))
    answer = call(proxy, "GET", "/items", [script.header, key])
    assert answer.values("location") == ["http://api.example.com/items/?a=1"]
    assert answer.start.reason == b"Elsewhere"
    assert "X-RateLimit-Remaining" in answer.values("access-control-expose-headers")[0]


def test_only_the_paths_of_keytolls_own_routes_are_kept_from_the_seller(proxy, seller, key):
    script = seller.answers()
    for method, path, status in [
        ("POST", "/auth/token", 200),
        ("GET", "/v1/account/settings", 200),
        ("PUT", "/auth/me", 405),
        ("PUT", "/%61uth/me", 405),
        ("GET", "/gate/other", 404),
    ]:
        assert call(proxy, method, path, [script.header, key]).status == status
    assert [seen.start.target for seen in script.seen] == [b"/auth/token", b"/v1/account/settings"]


def test_a_key_is_read_where_the_seller_allows_and_never_forwarded(stack, proxy, seller, customer):
    script, key = seller.answers(), customer.key
    client = stack.client(base_url=proxy, headers=[script.header])
    answers = [
        client.get("/a", headers={"apikey": key}),
        client.get(f"/a?b=%2f&api_key={key}&c"),
        client.get("/a", headers={"X-API-Key": key, "Authorization": key}),
        client.get("/a", headers={"X-API-Key": key}, auth=(key, "")),
        client.get("/v1/public/a", headers={"X-API-Key": key}, auth=("me", key)),
        client.get("/gate/check", headers={"X-Forwarded-Uri": f"/a?api_key={key}"}),
        client.get("/auth/me", headers={"apikey": key}),
    ]
    assert [answer.status_code for answer in answers] == [200] * 7
    assert script.seen[1].start.target == b"/a?b=%2f&c"
    for seen in script.seen:
        assert not seen.values("authorization") and key not in str(seen)
    assert key not in stack.logs("gateway-replica")
    assert stack.client().get(f"/v1/brands?api_key={key}").status_code == 401  # off by default


def test_every_401_says_how_to_send_a_key(stack, proxy, customer):
    mistakes = [customer.key, f'Bearer "{customer.key}"', f"Bearer Bearer {customer.key}", "a"]
    client = stack.client(base_url=proxy)
    bodies = [client.get("/a", headers={"Authorization": value}).json() for value in mistakes]
    assert all(body | {"request_id": ""} == bodies[0] | {"request_id": ""} for body in bodies)
    assert "Authorization: Bearer KEY" in bodies[0]["advice"]
