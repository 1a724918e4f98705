import json
import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import h11
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.customers import made_by_operator
from tests.gate.gateways import durable, used, worker_of
from tests.gate.wire import OK, Client, call, chunked
from tests.waiting import wait_for

CHUNKED = ("Transfer-Encoding", "chunked")
STREAM = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n"
FRAMING = (b"content-length", b"transfer-encoding", b"connection")
ADDED_UP = (b"x-keytoll-", b"x-forwarded-", b"x-request-id", b"host")
ADDED_DOWN = (b"ratelimit", b"x-ratelimit-", b"x-request-id")

names = st.sampled_from(
    [
        *("Accept-Encoding", "Authorization", "Content-Encoding", "Content-Type", "Cookie"),
        *("ETag", "Location", "Range", "Server", "Set-Cookie", "Vary", "Via", "X_Odd.Name", "x-a"),
    ]
)
letters = st.characters(min_codepoint=32, max_codepoint=255, exclude_characters="\x7f")
headers = st.lists(st.tuples(names, st.text(letters, max_size=20)), max_size=6)
bodies = st.lists(st.binary(max_size=40) | st.just(bytes(range(256)) * 1200), max_size=3)
pieces = st.sampled_from([*"/.?&=+;:@,a|{", "..", "%2F", "%3f", "%2E", "%20", "%00", "%ff", "%"])


def without(message, prefixes):
    return [header for header in message.headers if not header[0].startswith(prefixes)]


def error_of(answer):
    return answer.status, json.loads(answer.body)["error"]


@given(
    method=st.sampled_from(["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "REPORT"]),
    target=st.lists(pieces, max_size=8).map(lambda parts: "/a/" + "".join(parts)),
    sent=st.tuples(headers, bodies, st.sampled_from(["none", "length", "chunks"])),
    status=st.sampled_from([200, 201, 204, 206, 299, 301, 304, 401, 404, 429, 500, 503]),
    answered=st.tuples(headers, bodies, st.sampled_from(["close", "length", "chunks"])),
)
def test_both_sides_see_the_same_with_and_without_the_gate(
    proxy, seller, key, method, target, sent, status, answered
):
    def framed(fields, parts, framing):
        whole = b"".join(parts)
        if framing == "chunks":
            return [*fields, CHUNKED], chunked(parts)
        if framing == "length":
            return [*fields, ("Content-Length", len(whole))], whole
        return fields, whole if framing == "close" else b""

    fields, body = framed(*answered)
    lines = [f"HTTP/1.1 {status} Fine", "Date: then", *(f"{n}: {v}" for n, v in fields), "\r\n"]
    if method == "HEAD" or status in (204, 304):
        body = b""
    closes = answered[2] == "close"
    lines.insert(1, "Connection: close" if closes else "Connection: keep-alive")
    script = seller.answers("\r\n".join(lines).encode("latin-1") + body, closes)
    fields, body = framed(*sent)

    direct = call(seller.url, method, target, [script.header, *fields], body)
    gated = call(proxy, method, target, [script.header, key, *fields], body)

    asked, forwarded = script.seen
    assert (forwarded.start.method, forwarded.start.target) == (method.encode(), target.encode())
    assert without(forwarded, FRAMING + ADDED_UP) == without(asked, FRAMING + ADDED_UP)
    assert forwarded.values("content-length") == asked.values("content-length")
    assert forwarded.body == asked.body
    assert (gated.status, gated.body) == (direct.status, direct.body)
    assert without(gated, FRAMING + ADDED_DOWN) == without(direct, FRAMING)
    assert gated.values("content-length") == direct.values("content-length")


def test_a_client_can_neither_supply_nor_remove_the_gates_headers(stack, proxy, seller, customer):
    script = seller.answers()
    forged = "X-Keytoll-Account X_Keytoll_Tier X-Keytoll-Secret X-Keytoll-New X-Request-Id "
    forged += "X-Forwarded-For X-Forwarded-Proto X_Forwarded_Host Forwarded X-Real-IP X-Hop TE"
    fields = dict.fromkeys(forged.split(), "forged") | {
        "Authorization": f"Bearer {customer.key}",
        "Connection": "X-Hop, X-Keytoll-Account, Content-Length",
        "Cookie": "a=1; keytoll_session=forged; b=2; keytoll_sign_in=forged",
    }
    client = stack.client(base_url=proxy, headers=[script.header])
    answer = client.post("/a", headers=fields, content=b"body")
    (seen,) = script.seen
    assert not [h for h in seen.headers if b"forged" in h[1] or customer.key.encode() in h[1]]
    assert seen.body == b"body"
    for name, value in {
        "cookie": "a=1; b=2",
        "x-keytoll-account": customer.id,
        "x-keytoll-secret": stack.env["KEYTOLL_UPSTREAM_SECRET"],
        "x-forwarded-for": client.address,
        "x-forwarded-proto": "http",
        "x-request-id": answer.headers["x-request-id"],
    }.items():
        assert seen.values(name) == [value]


def test_a_trusted_proxy_is_believed_and_a_trailer_is_no_header(proxy, seller, key):
    script = seller.answers()
    told = [("X-Forwarded-For", "10.0.0.1, 203.0.113.9"), ("X-Forwarded-Proto", "https")]
    body = chunked([b"a"], trailer=b"X-Late: 1\r\n")
    call(proxy, "POST", "/a", [script.header, key, CHUNKED, *told], body)
    seen = [script.seen[0].values(n) for n in ("x-forwarded-for", "x-forwarded-proto", "x-late")]
    assert seen == [["203.0.113.9"], ["https"], []]


def test_the_sellers_own_limit_headers_are_not_contradicted(proxy, seller, key):
    own = b"x-ratelimit-limit: 7\r\nx-request-id: theirs\r\nconnection: x-hop\r\nx-hop: 1\r\n"
    script = seller.answers(b"HTTP/1.1 103 Early Hints\r\n\r\n" + OK.replace(b"con", own + b"con"))
    answer = call(proxy, "GET", "/a", [script.header, key])
    names = ("x-ratelimit-limit", "x-ratelimit-remaining", "x-request-id", "x-hop")
    assert [answer.values(name) for name in names] == [["7"], [], ["theirs"], []]
    assert len(answer.values("date")) == 1


def test_an_offer_of_http2_and_an_http_1_0_client_lose_nothing(proxy, seller, key):
    script = seller.answers(STREAM + chunked([b"one", b"two"]))
    offer = [("Connection", "Upgrade"), ("Upgrade", "h2c"), ("Content-Length", 4)]
    assert call(proxy, "POST", "/a", [script.header, key, *offer], b"body").body == b"onetwo"
    assert script.seen[0].body == b"body"
    answer = call(proxy, "GET", "/a", [script.header, key], version="1.0")
    assert (answer.body, answer.values("transfer-encoding")) == (b"onetwo", [])


def test_each_part_crosses_before_the_next_is_sent(proxy, seller, key):
    def echo(peer, _):
        peer.send(STREAM)
        for part in peer.chunks():
            peer.send(b"%x\r\n%b\r\n" % (len(part), part))
        peer.send(b"0\r\n\r\n")

    with Client(proxy) as client:
        client.start("POST", "/a", [seller.does(echo).header, key, CHUNKED])
        assert client.event().status_code == 200
        for event in (b"data: 1\n\n", b"data: 2\n\n"):
            client.send(b"%x\r\n%b\r\n" % (len(event), event))
            assert client.event().data == event
        client.send(b"0\r\n\r\n")
        assert client.body() == b""


def test_a_gibibyte_each_way_does_not_grow_the_worker(proxy, seller, key):
    size, block = 1 << 30, bytes(1 << 20)

    def swap(peer, _):
        received = sum(map(len, peer.chunks()))
        peer.send(b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n" % received)
        for _ in range(received // len(block)):
            peer.send(block)

    worker = worker_of(proxy)
    sizes, received = [worker.memory_info().rss], 0
    with Client(proxy) as client:
        client.start("PUT", "/a", [seller.does(swap).header, key, ("Content-Length", size)])
        for _ in range(size // len(block)):
            client.send(block)
            sizes.append(worker.memory_info().rss)
        assert client.event().status_code == 200
        for part in client.chunks():
            received += len(part)
            sizes.append(worker.memory_info().rss)
    assert received == size
    assert max(sizes) - sizes[0] < 50e6


def test_a_body_is_asked_for_only_once_the_call_is_admitted(proxy, seller, key):
    fields = [seller.answers().header, ("Expect", "100-continue"), ("Content-Length", 4)]
    with Client(proxy) as refused, Client(proxy) as admitted:
        refused.start("POST", "/a", fields)
        assert refused.event().status_code == 401
        admitted.start("POST", "/a", [*fields, key])
        assert admitted.event().status_code == 100
        admitted.send(b"body")
        assert admitted.answer().body == b"ok"


def test_calls_that_end_in_5xx_are_given_back(stack, proxy, seller):
    customer = made_by_operator(stack, daily_calls=1)
    key = ("X-API-Key", customer.key)

    def ask(script):
        return call(proxy, "POST", "/a", [script.header, key])

    assert ask(seller.answers(OK.replace(b"200", b"500"))).body == b"ok"
    for raw in (b"", b"no HTTP at all", OK.replace(b"200", b"999"), OK[:20]):
        assert error_of(ask(seller.answers(raw, then_closes=True))) == (502, "upstream_unavailable")
    assert error_of(ask(seller.does(lambda p, _: p.wait_closed()))) == (504, "upstream_timeout")
    assert [ask(seller.answers(OK.replace(b"200", b"404"))).status for _ in "12"] == [404, 402]
    wait_for(lambda: durable(customer) == 1)


@pytest.mark.parametrize("raw", [OK[:-1], STREAM + b"2\r\nok\r\n"])
def test_an_answer_that_is_cut_short_does_not_look_whole(proxy, seller, key, raw):
    with pytest.raises(h11.RemoteProtocolError, match="without sending complete"):
        call(proxy, "GET", "/a", [seller.answers(raw, then_closes=True).header, key])


def test_clients_that_leave_free_their_connections_and_still_pay(proxy, seller, customer, key):
    closed = []
    script = seller.does(lambda peer, _: closed.append(peer.wait_closed()))
    for number in range(1, 7):  # the pool has 4
        with Client(proxy) as client:
            client.start("POST", "/a", [script.header, key, ("Content-Length", number % 2)])
            wait_for(lambda number=number: len(script.seen) == number)
    wait_for(lambda: len(closed) == 6)
    assert call(proxy, "GET", "/a", [seller.answers().header, key]).body == b"ok"
    assert used(customer) == 7


def test_nothing_of_one_caller_reaches_another(proxy, seller, key):
    def echo(peer, request):
        mark = request.start.target
        peer.body()
        peer.send(b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%b" % (len(mark), mark))
        return True

    def early(peer, _):
        peer.send(OK)
        peer.body()
        return True

    honest, twice, unread = seller.does(echo), seller.answers(OK + OK), seller.does(early)

    def visit(_):
        mark = f"/{secrets.token_hex(8)}"
        assert call(proxy, "GET", "/a", [twice.header, key]).body == b"ok"
        assert call(proxy, "PUT", "/a", [unread.header, key, ("Content-Length", 9)]).body == b"ok"
        assert call(proxy, "HEAD", mark, [honest.header, key]).body == b""
        assert call(proxy, "POST", mark, [honest.header, key]).body == mark.encode()

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(visit, range(24)))


@pytest.mark.parametrize(("method", "status", "attempts"), [("GET", 200, 2), ("POST", 502, 1)])
def test_only_a_safe_call_is_repeated_when_a_kept_connection_closes(
    proxy, seller, key, method, status, attempts
):
    script = seller.does(lambda peer, _: len(script.seen) > 1 and peer.send(OK))
    call(proxy, "GET", "/a", [seller.answers().header, key])
    assert call(proxy, method, "/a", [script.header, key]).status == status
    assert len(script.seen) == attempts


def test_slow_oversized_and_malformed_requests_get_a_problem(proxy, seller, customer, key):
    with ExitStack() as opened:
        silent, slow_head, slow_body, large, garbled = (
            opened.enter_context(Client(proxy)) for _ in range(5)
        )
        slow_head.send(b"GET /a HTTP/1.1\r\nHost:")
        slow_body.start("PUT", "/a", [seller.answers().header, key, ("Content-Length", 9)], b"a")
        large.start("GET", "/a", [("X-Large", "a" * 70_000)])
        garbled.start("POST", "/a", [key, CHUNKED, ("Content-Length", 1)])
        assert error_of(large.answer()) == error_of(garbled.answer()) == (400, "bad_request")
        assert error_of(slow_body.answer()) == (408, "request_timeout")
        assert slow_head.socket.recv(99).startswith(b"HTTP/1.1 408 ")
        assert silent.socket.recv(99) == b""
    assert error_of(call(proxy, "GET", "/v1/public/%2E%2E/a")) == (400, "bad_request")
    assert used(customer) == 1


def test_a_stale_grant_is_read_again_when_its_event_was_lost(stack, proxy, customer):
    client = stack.client(customer.key, proxy)
    assert client.get("/gate/check").status_code == 200
    change = {"$set": {"suspended": True}, "$inc": {"version": 1}}
    stack.mongo.keytoll_accounts.accounts.update_one({"_id": customer.id}, change)
    wait_for(lambda: client.get("/gate/check").status_code == 403)
    stack.mongo.keytoll_accounts.keys.delete_many({"account_id": customer.id})
    wait_for(lambda: client.get("/gate/check").status_code == 401)
