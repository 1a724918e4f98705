"""Damaged framing from either side. The gate may refuse it, but not read it otherwise than h11."""

import random
import re
import socket
from collections import Counter, defaultdict
from contextlib import suppress
from ipaddress import ip_address

import pytest

from tests.gate.comparison import mutations, sockets
from tests.gate.comparison.reading import Reader
from tests.gate.comparison.seeds import check_seeds
from tests.stack import config_text

GENUINE = b"HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\ngenuine"


class Api:
    """It notes the requests of each client address, and has a scripted answer for some paths."""

    def __init__(self):
        self.requests, self.scripts, self.strays = defaultdict(list), {}, []

    def serve(self, sock):
        reader = Reader(sockets.receiver(sock))
        while (request := reader.finish(reader.request_head())).complete:
            clients = request.values(b"x-forwarded-for")
            if len(clients) != 1:  # so the gate did not send it as a request
                self.strays.append(request)
                return
            if script := self.scripts.get(request.start.target):
                sockets.send(sock, *script)
                return
            self.requests[clients[0].decode()].append(request)
            sock.sendall(GENUINE)
        if request.malformed:
            self.strays.append(request)


@pytest.fixture(scope="module")
def api():
    return Api()


@pytest.fixture(scope="module")
def gate(stack, api):
    config = config_text() + '\n[[routes]]\nmatch = "/open/*"\npublic = true\n'
    with (
        sockets.Server(api.serve) as upstream,
        stack.replica("gateway", config, KEYTOLL_UPSTREAM_URL=upstream.url) as url,
    ):
        yield url


def test_the_api_gets_only_requests_that_the_client_sent(gate, api):
    statuses = Counter()

    def check(seed):
        rng, address = random.Random(seed), str(ip_address("127.1.0.1") + seed)
        data = mutations.requests(rng)
        with sockets.connect(gate, address) as sock:
            with suppress(OSError):  # it may have been refused by now
                sockets.send(sock, data, some_cuts(rng, len(data)))
                sock.shutdown(socket.SHUT_WR)
            reader = Reader(sockets.receiver(sock))
            while (answer := reader.finish(reader.answer_head("GET"))).complete:
                statuses[answer.status] += 1
                assert answer.status < 500, f"{data} got {answer.status}"
        assert answer.malformed is None, f"{data} got {answer}"
        judge_requests(data, api.requests.pop(address, []))

    check_seeds(check, default=range(700))
    assert api.strays == []
    assert statuses[200] and statuses[400]


def test_the_client_gets_only_the_answer_that_the_api_gave(gate, api):
    statuses = Counter()

    def check(seed):
        rng, path = random.Random(seed), b"/open/%d" % seed
        data, method = mutations.answer(rng), rng.choice(("GET", "GET", "GET", "HEAD"))
        # Bytes that come well after an answer's end cannot be told from the next answer.
        reader = Reader.of(data)
        is_whole = reader.finish(reader.answer_head(method)).complete
        api.scripts[path] = (
            data,
            some_cuts(rng, len(data) - len(reader.unread)) if is_whole else (),
        )
        with sockets.connect(gate) as sock:
            sock.sendall(b"%b %b HTTP/1.1\r\nHost: a\r\n\r\n" % (method.encode(), path))
            reader = Reader(sockets.receiver(sock))
            seen = reader.finish(reader.answer_head(method))
            statuses[seen.status] += 1
            judge_answer(data, method, seen)
            if seen.complete:
                sock.sendall(b"GET /open/next HTTP/1.1\r\nHost: a\r\n\r\n")
                following = reader.finish(reader.answer_head("GET"))
                assert (following.status, following.body) == (200, b"genuine"), f"after {data}"

    check_seeds(check, default=range(700))
    assert api.strays == []
    assert statuses[200] and statuses[502]


def judge_requests(data, forwarded):
    """Each must be one of the requests in `data`, in order. Others may have been refused."""
    sent = iter(requests_in(data))
    for request in forwarded:
        was_sent = identity(request) in sent
        assert was_sent, f"{data} became {identity(request)}"


def requests_in(data):
    while True:
        reader = Reader.of(data.lstrip(b"\r\n"))  # RFC 9112, 2.2
        request = reader.finish(reader.request_head())
        if not request.complete:
            return
        yield identity(request)
        data = reader.unread


def identity(request):
    return request.start.method, request.start.target, bytes(request.body)


def judge_answer(data, method, seen):
    assert seen.malformed is None, f"{data} became {seen}"
    if not seen.complete or seen.status == 502:
        return
    reader = Reader.of(without_dropped_parts(data))
    given = reader.finish(reader.answer_head(method))
    assert given.complete, f"{data} passed as whole: {given.malformed or 'it was cut short'}"
    assert (seen.status, seen.body) == (given.status, given.body), f"{data} became {seen.body}"


def without_dropped_parts(data):
    """h11 refuses an answer for faults in parts that the gate does not pass on."""
    interim_answers = rb"\A[\r\n]*(HTTP/1\.[01] 1\d\d([^\n]|\n(?!\r?\n))*\n[\r\n]+)*"
    reason_with_controls = rb"\A(HTTP/1\.[01] \d{3} )[^\r\n]*[\0\x0b\x0c][^\r\n]*"
    return re.sub(reason_with_controls, rb"\1", re.sub(interim_answers, b"", data))


def some_cuts(rng, size):
    return [rng.randrange(size) for _ in range(rng.choice((0, 0, 1, 3)))]
