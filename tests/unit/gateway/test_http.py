"""The rules of the HTTP edge that need no connection."""

import gc
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_catalog.routes import RouteRule
from keytoll_chassis.errors import ConfigError
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.admission.routes import require_reachable
from keytoll_gateway.gate.http import lines as head_lines
from keytoll_gateway.gate.http.bodies import ChunkedBody
from keytoll_gateway.gate.http.header_bytes import chunk, last_chunk
from keytoll_gateway.gate.http.request import HeadParser, PartialHead
from keytoll_gateway.gate.proxy.locations import Locations
from keytoll_gateway.gate.proxy.shares import KEYLESS, Shares

PARSER = HeadParser()  # shared, as by a worker's connections
PLAIN = b"GET /a?b HTTP/1.1\r\nHost: a\r\n\r\n"


def head(*lines):
    return "\r\n".join([*lines, "\r\n"]).encode("latin-1")


@pytest.mark.parametrize(
    "lines",
    [
        ["GET / HTTP/1.1"],
        ["GET / HTTP/1.1", "Host: a", "Host: a"],
        ["GET / HTTP/1.1", "Host: a/b"],
        ["GET / HTTP/2.0", "Host: a"],
        ["get / HTTP/1.1", "Host: a"],
        ["GET /a\xa0 HTTP/1.1", "Host: a"],
        ["OPTIONS * HTTP/1.1", "Host: a"],
        ["CONNECT / HTTP/1.1", "Host: a"],
        ["GET / HTTP/1.1", "Host: a", "A: b", " folded"],
        ["GET / HTTP/1.1", "Host: a", "A:", " Transfer-Encoding: chunked"],
        ["GET / HTTP/1.1", "Host: a", "A: b\nC: d"],
        ["GET / HTTP/1.1", "Host: a", *["A: b"] * 1000],
        ["PUT / HTTP/1.1", "Host: a", "Content-Length : 1"],
        ["PUT / HTTP/1.1", "Host: a", "Content-Length: +1"],
        ["PUT / HTTP/1.1", "Host: a", "Content-Length: 1", "Content-Length: 2"],
        ["PUT / HTTP/1.1", "Host: a", "Content-Length: 1", "Transfer-Encoding: chunked"],
        ["PUT / HTTP/1.1", "Host: a", "Transfer-Encoding: gzip", "Transfer-Encoding: chunked"],
        ["PUT / HTTP/1.0", "Transfer-Encoding: chunked"],
    ],
)
def test_a_head_that_could_be_read_in_two_ways_is_refused(lines):
    with pytest.raises(Problem) as refused:
        PARSER.parse(head(*lines))
    assert refused.value.code == "bad_request"
    assert PARSER.parse(PLAIN).query == b"?b"


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["GET / HTTP/1.0"], {"keep_alive": False}),
        (["GET / HTTP/1.0", "Connection: Keep-Alive"], {"keep_alive": True}),
        (["GET / HTTP/1.1", "Host: a", "Connection: a, Close"], {"keep_alive": False}),
        (["GET / HTTP/1.1", "Host: a", "Proxy-Connection: close"], {"keep_alive": True}),
        (["GET http://b?c HTTP/1.1", "Host: a"], {"path": b"/", "fields": {b"host": b"b"}}),
        (["BAN /a?\xe9#b HTTP/1.1", "Host: a"], {"method": b"BAN", "query": b"?\xe9"}),
        (["PUT / HTTP/1.1", "Host: a", f"Content-Length: {'0' * 5000}7"], {"length": 7}),
    ],
)
def test_a_head_is_read_and_leaves_nothing_for_the_next(lines, expected):
    request = PARSER.parse(head(*lines))
    assert {name: getattr(request, name) for name in expected} == expected
    assert PARSER.parse(PLAIN).headers == [(b"host", b"a")]


def split(data, cuts):
    places = sorted({0, len(data), *(cut % len(data) for cut in cuts)})
    return [data[start:end] for start, end in pairwise(places)]


cuts = st.lists(st.integers(0, 1000), max_size=30)
tricky = st.lists(st.sampled_from([b"\r", b"\n", b"\r\n", b"0", b"a"]), max_size=8).map(b"".join)


@given(cuts)
def test_a_head_in_pieces_ends_where_it_would_whole(cuts):
    partial, pieces = PartialHead(), split(PLAIN + b"next", cuts)
    while not (whole := partial.add(pieces.pop(0))):
        pass
    assert (whole[0], whole[1] + b"".join(pieces)) == (PLAIN, b"next")


@given(st.lists(tricky, max_size=4), st.sampled_from([[], [(b"a", b"b")]]), tricky, cuts)
def test_a_chunked_body_takes_just_its_own_bytes(parts, trailers, following, cuts):
    found = []
    pieces = split(b"".join(map(chunk, parts)) + last_chunk(trailers) + following, cuts)
    reader, body, unread = ChunkedBody(found), b"", b""
    while not reader.done:
        data, unread = reader.read(unread or pieces.pop(0))
        body += data
    assert (body, found) == (b"".join(parts), trailers)
    assert unread + b"".join(pieces) == following


def test_a_chunk_of_empty_lines_is_read_in_one_step():
    lines = b"\r\n" * 100_000
    assert ChunkedBody([]).read(chunk(lines) + last_chunk([])) == (lines, b"")


@pytest.mark.parametrize(
    "raw", [b"1\na", b"+1\r\n", b"0x1\r\n", b"1\r\nab\r\n", b'1;a="\n"', b"0\r\n a: b\r\n"]
)
def test_chunks_that_could_be_read_in_two_ways_are_refused(raw):
    with pytest.raises(Problem):
        ChunkedBody([]).read(raw)


def take_all(shares, owner):
    return sum(1 for _ in iter(lambda: shares.take(owner), False))


def test_neither_many_addresses_nor_some_accounts_can_take_every_place():
    shares = Shares(1024)
    assert sum(take_all(shares, f"{KEYLESS}{number}") for number in range(2000)) == 896
    assert all(take_all(shares, f"account{number}") for number in range(40))
    assert shares.free > 0


@given(st.integers(1, 40), st.lists(st.tuples(st.booleans(), st.sampled_from(["a", "b", "@c"]))))
def test_places_are_never_overdrawn_and_a_newcomer_gets_any_that_is_free(size, steps):
    shares, held = Shares(size), []
    for takes, owner in steps:
        if takes and shares.take(owner):
            held.append(owner)
        elif not takes and owner in held:
            shares.release(owner)
            held.remove(owner)
        assert 0 <= shares.free == size - len(held)
    assert shares.take("newcomer") == (len(held) < size)


@pytest.mark.parametrize(
    ("upstream", "location", "expected"),
    [
        ("http://api:9000", "http://api:9000/a/?b", "https://gate.test/a/?b"),
        ("http://api:80", "HTTPS://API", "https://gate.test"),
        ("http://api:9000", "//api:9000/a", "https://gate.test/a"),
        ("http://api/v2", "/v2//other.test", "https://gate.test//other.test"),
        ("http://api/v2", "http://gate.test/v2/a", "https://gate.test/a"),
        ("http://api/v2", "http://api/v20", None),
        ("http://api", "http://api.other.test/a", None),
        ("http://api", "http://api:9000/a", None),
        ("http://api", "/a", None),
    ],
)
def test_only_the_upstreams_own_address_is_rewritten(upstream, location, expected):
    locations = Locations(upstream, "https://gate.test")
    rewritten = locations.rewrite(location.encode(), b"http", b"gate.test")
    assert rewritten.decode() == (expected or location)


def check_rules(*matches):
    require_reachable([RouteRule(match=each) for each in matches], lambda path: path == "/auth/me")


@pytest.mark.parametrize(
    "matches",
    [["/auth/me"], ["/a?b=1"], ["/a/*", "POST /a/b/*"], ["GET /a", "HEAD /A/"], ["/*/b", "/a*/b"]],
)
def test_a_rule_that_can_never_match_is_refused(matches):
    with pytest.raises(ConfigError, match=rf"routes\[{len(matches)}\] .* can never match"):
        check_rules(*matches)
    check_rules("POST /a/b/*", "GET /a/*", "/a/*/c", "/a/*", "/auth/*", "/*")


def test_no_secret_of_a_request_stays_in_memory():
    secret = "kt_" + "7" * 32
    lines = [f"GET /?key={secret} HTTP/1.1", "Host: a"]
    lines += [f"{name}: {secret}" for name in ("X-API-Key", "Authorization", "Cookie", "X-Own")]
    PARSER.parse(head(*lines))
    tables = [each for each in gc.get_objects() if type(each).__module__ == head_lines.__name__]
    kept = [line for table in tables if isinstance(table, dict) for line in table]
    assert b"Host: a" in kept
    assert not [line for line in kept if secret in str(line)]
