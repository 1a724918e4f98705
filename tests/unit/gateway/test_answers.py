"""Reading an upstream's answer, however it is cut into pieces."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_gateway.gate.proxy.connection import UpstreamConnection

OK = b"HTTP/1.1 200 OK\r\n"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"
SIZED = b"Content-Length: 2\r\n\r\nab"


def read(pieces, head_only=False, closes=False):
    connection = UpstreamConnection(None)
    connection.transport = SimpleNamespace(abort=lambda: None)
    connection.begin(SimpleNamespace(on_progress=lambda: None), b"", head_only)
    for piece in pieces:
        if connection.error is None:
            connection.data_received(piece)
    if closes:
        connection.eof_received()
    return connection


@pytest.mark.parametrize(
    ("raw", "body", "reusable"),
    [
        (OK + SIZED, b"ab", True),
        (b"\r\nHTTP/1.1 103 Early Hints\r\nLink: a\r\n\r\n" + OK + SIZED, b"ab", True),
        (b"HTTP/1.1 200\r\nContent-Length: 0\r\n\r\n", b"", True),
        (b"HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n", b"", True),
        (CHUNKED + b"1\r\na\r\n1;x=y\r\nb\r\n0\r\nA: b\r\n\r\n", b"ab", True),
        (OK + b"Connection: a, Close\r\n" + SIZED, b"ab", False),
        (OK + b"Connection: close\r\nConnection: keep-alive\r\n" + SIZED, b"ab", False),
        (b"HTTP/1.0 200 OK\r\n" + SIZED, b"ab", False),
        (b"HTTP/1.0 200 OK\r\nConnection: Keep-Alive\r\n" + SIZED, b"ab", True),
        (OK + SIZED + OK + SIZED, b"ab", False),
    ],
)
@given(size=st.integers(1, 120))
async def test_an_answer_is_the_same_in_pieces_of_any_size(raw, body, reusable, size):
    connection = read(raw[start : start + size] for start in range(0, len(raw), size))
    assert connection.answer.complete
    assert (b"".join(connection.pieces), connection.reusable) == (body, reusable)


@pytest.mark.parametrize(
    "raw",
    [
        b"SSH-2.0",
        b"HTTP/1.1 200 OK\nContent-Length: 0\n\n",
        b"HTTP/1.1 600 Odd\r\n\r\n",
        b"HTTP/1.1 101 Switching Protocols\r\n\r\n",
        OK + b"A: b\r\n folded\r\n" + SIZED,
        OK + b"A: b\x00\r\n" + SIZED,
        OK + b"Content-Length: 2\r\n" + SIZED,
        OK + b"Content-Length: -2\r\n\r\n",
        OK + b"Transfer-Encoding: chunked\r\n" + SIZED,
        OK + b"Transfer-Encoding: gzip, chunked\r\n\r\n",
        OK + b"A: " + b"a" * 300_000,
        b"HTTP/1.1 100 Continue\r\n\r\n" * 20_000,
    ],
    ids=lambda raw: repr(raw[:70]),
)
async def test_a_head_that_could_be_read_in_two_ways_or_has_no_end_is_refused_at_once(raw):
    connection = read([raw])
    assert connection.answer is None and "not valid HTTP" in connection.error


async def test_only_an_answer_with_no_length_is_ended_by_its_connection():
    assert read([OK + b"\r\nab"], closes=True).answer.complete
    assert not read([OK + SIZED[:-1]], closes=True).answer.complete
    assert not read([CHUNKED + b"1\r\na\r\n"], closes=True).answer.complete


async def test_a_body_after_head_is_dropped_with_its_connection():
    connection = read([OK + SIZED], head_only=True)
    assert (connection.answer.complete, connection.pieces, connection.reusable) == (True, [], False)
