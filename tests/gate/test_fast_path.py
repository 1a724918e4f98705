"""A check that skips ASGI is answered and counted like one that does not."""

import re

import pytest

from tests.gate.gateways import used
from tests.gate.wire import Client

CHECK = "GET /gate/check HTTP/1.1\r\nHost: a\r\nX-API-Key: KEY\r\n"
PLAIN, WRONG = f"{CHECK}\r\n", f"{CHECK.replace('KEY', 'wrong')}\r\n"
LAST = f"{CHECK}Connection: close\r\n\r\n"
KEYLESS = "GET /gate/check HTTP/1.1\r\nHost: a\r\n"
# A step is what is sent at once, and how many answers are then read.
CONVERSATIONS = {
    "one by one": ([(PLAIN, 1), (WRONG, 1), (PLAIN, 1)], [200, 401, 200]),
    "all at once": ([(PLAIN * 2 + WRONG + PLAIN, 4)], [200, 200, 401, 200]),
    "without waiting": ([(PLAIN, 0), (WRONG, 0), (PLAIN, 0), (PLAIN, 4)], [200, 401, 200, 200]),
    "in parts": ([(CHECK, 0), ("\r\n", 1), (PLAIN, 1)], [200, 200]),
    "as a body": ([(f"{KEYLESS}Content-Length: LENGTH\r\n\r\n", 1), (PLAIN, 0)], [401]),
    "with a body": ([(f"{CHECK}Content-Length: 2\r\n\r\nab", 1), (PLAIN, 1)], [200, 200]),
    "in a header": (
        [(f"{WRONG}GET /gate/check HTTP/1.1\r\nX-API-Key: wrong\r\nX-Note: ", 1), (PLAIN, 1)],
        [401, 401],
    ),
    "with a key in a trailer": (
        [(f"{KEYLESS}Transfer-Encoding: chunked\r\n\r\n0\r\nX-API-Key: KEY\r\n\r\n", 1)],
        [401],
    ),
}


@pytest.mark.parametrize("name", CONVERSATIONS)
def test_each_request_gets_its_own_answer_in_its_turn(stack, customer, name):
    steps, statuses = CONVERSATIONS[name]
    length = len(PLAIN.replace("KEY", customer.key))
    assert customer.api.get("/v1/hello").status_code == 200  # so that Redis has the key
    answers, due = b"", 0
    with Client(stack.info["gateway"]) as client:
        for text, count in [*steps, (LAST, 1)]:
            client.send(text.replace("LENGTH", str(length)).replace("KEY", customer.key).encode())
            due += count
            while answers.count(b"\r\n\r\n") < due:
                received = client.socket.recv(65536)
                assert received
                answers += received
    passed = statuses.count(200) + 1
    assert list(map(int, re.findall(rb"HTTP/1.1 (\d+)", answers))) == [*statuses, 200]
    left = list(map(int, re.findall(rb"x-ratelimit-remaining: (\d+)", answers)))
    assert left == list(range(49_998, 49_998 - passed, -1))
    assert used(customer) == 1 + passed


def test_both_ways_give_the_same_headers(customer):
    usual, quick = (customer.api.request(method, "/gate/check") for method in ("POST", "GET"))
    assert list(quick.headers) == list(usual.headers)
    assert quick.headers["x-keytoll-account"] == customer.id
