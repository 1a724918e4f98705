"""Each scenario is played straight to the API and through the gate. Both ends must see the same."""

import hashlib
import queue
import re
import ssl

import pytest
import trustme

from tests.customers import made_by_operator
from tests.gate.comparison import ends, scenarios, sockets
from tests.gate.comparison.scenarios import Twist
from tests.gate.comparison.seeds import AT_ONCE, check_seeds

# The last two half-close towards an API that ends its answer by closing.
SEEDS = [*range(6 * len(Twist)), 174, 244]
FRAMING = re.compile(rb"connection|keep-alive|transfer-encoding")
GATES_OWN = {
    "request": re.compile(rb"host|expect|x-call|x-api-key|x-request-id|x-(keytoll|forwarded)-.+"),
    "answer": re.compile(rb"date|x-request-id|(x-)?ratelimit.*"),
}


@pytest.fixture(scope="module")
def keys(stack):
    """An account for each scenario under way, so that its calls can be counted apart."""
    free = queue.Queue()
    for _ in range(AT_ONCE):
        free.put(made_by_operator(stack, "agency", daily_calls=10**9, monthly_calls=10**9).key)
    return free


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_both_ends_see_what_they_would_with_no_gate(stack, keys, scheme, tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    api = ends.Api()

    def calls_left(key):
        limits = stack.http.get(f"{gate}/gate/check", headers={"X-API-Key": key}).headers
        return int(re.search(r'"month";r=(\d+)', limits["ratelimit"])[1])

    def check(seed):
        scenario, key = scenarios.generate(seed), keys.get()
        try:
            straight = ends.play(scenario, plain.url, api, key)
            before = calls_left(key)
            gated = ends.play(scenario, gate, api, key)
            charged = before - calls_left(key) - 1  # asking is a call too
            for expected, record in zip(straight, gated, strict=True):
                compare_requests(expected, record)
                compare_answers(expected, record)
            assert charged == due(gated)
        except Exception as error:
            error.add_note(f"pipelined={scenario.pipelined}, the last of {len(scenario.calls)}:")
            error.add_note(repr(scenario.calls[-1]))
            raise
        finally:
            keys.put(key)

    with (
        sockets.Server(api.serve) as plain,
        sockets.Server(api.serve, tls if scheme == "https" else None) as upstream,
        stack.replica(
            "gateway", KEYTOLL_UPSTREAM_URL=upstream.url, SSL_CERT_FILE=str(tmp_path / "ca.pem")
        ) as gate,
    ):
        check_seeds(check, default=SEEDS)
    assert api.strays == []


def compare_requests(straight, gated):
    call = gated.call
    assert not gated.api_was_left_waiting, "The API's connection was left open."
    assert gated.requests, f"The API got nothing, and the client {gated.answer.status}."
    may_repeat = call.method in ("GET", "HEAD", "OPTIONS") and call.twist is Twist.API_CUTS_HEAD
    assert len(gated.requests) <= (2 if may_repeat else 1), "It was sent twice."
    (expected,), seen = straight.requests, gated.requests[-1]
    assert (seen.start.method, seen.start.target) == (expected.start.method, expected.start.target)
    assert end_to_end(seen, "request") == end_to_end(expected, "request")
    is_whole = call.twist not in (Twist.CLIENT_CUTS_REQUEST, Twist.API_REFUSES_UPLOAD)
    compare_bodies("request", expected, seen, call.request.body, is_whole)
    assert seen.trailers == expected.trailers


def compare_answers(straight, gated):
    call, expected, seen = gated.call, straight.answer, gated.answer
    if call.twist is Twist.CLIENT_CUTS_REQUEST:
        return
    if call.twist is Twist.API_CUTS_HEAD:
        assert expected.start is None
        assert (seen.status, seen.complete) == (502, True)
        assert b"upstream_unavailable" in seen.body or call.method == "HEAD"
        return
    if call.twist is Twist.API_CUTS_BODY and seen.status in (None, 502):
        return  # a clear error too: the break overtook the head
    assert seen.status == expected.status == call.status
    assert seen.start.reason == expected.start.reason
    assert end_to_end(seen, "answer") == end_to_end(expected, "answer")
    sent = call.request.body if call.twist is Twist.ECHO else call.answer.body
    is_whole = call.twist not in (Twist.API_CUTS_BODY, Twist.CLIENT_LEAVES_ANSWER)
    compare_bodies("answer", expected, seen, sent if call.has_answer_body else b"", is_whole)
    if call.twist is Twist.HTTP_1_0:
        assert not seen.values(b"transfer-encoding")
    else:
        assert seen.trailers == expected.trailers


def compare_bodies(kind, expected, seen, sent, is_whole):
    assert expected.complete == is_whole, f"With no gate, the {kind} went otherwise than planned."
    assert seen.malformed is None
    state = "ended cleanly" if seen.complete else "broke"
    assert seen.complete == is_whole, f"The {kind} {state} at {len(seen.body)} of {len(sent)}."
    if is_whole:
        assert summary(seen.body) == summary(expected.body) == summary(sent), kind
    else:
        assert summary(seen.body) == summary(sent[: len(seen.body)]), kind


def due(records):
    """As docs/gate.md has it: all but a 5xx, whether that is the API's or the gate's."""
    *earlier, last = records
    charged = sum(1 for record in earlier if record.answer.status < 500)
    if last.call.twist is Twist.CLIENT_CUTS_REQUEST:
        return charged + 1
    status = last.answer.status or last.call.status
    return charged + 1 if status < 500 else charged


def end_to_end(seen, kind):
    return [
        (name, summary(value) if len(value) > 100 else value)
        for name, value in seen.start.headers
        if not (FRAMING.fullmatch(name) or GATES_OWN[kind].fullmatch(name))
    ]


def summary(data):
    """Short enough for a failure's message."""
    return len(data), hashlib.sha1(data).hexdigest()[:12]
