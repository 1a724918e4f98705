"""Valid messages, and seeded damage to their framing."""

import re

from tests.gate.comparison.scenarios import DECOY

_CHUNKS = b"5\r\nhello\r\n%x;a=b\r\n%b\r\n0\r\n" % (len(DECOY), DECOY)
_BODIES = (
    b"Content-Length: 0\r\n\r\n",
    b"Content-Length: 5\r\n\r\nhello",
    b"Content-Length: %d\r\n\r\n%b" % (len(DECOY), DECOY),
    b"Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    b"Transfer-Encoding: chunked\r\n\r\n" + _CHUNKS + b"\r\n",
    b"Transfer-Encoding: chunked\r\n\r\n" + _CHUNKS + b"X-Sum: 1\r\n\r\n",
    b"\r\n",
)
_LINES = (
    b"Content-Length: 0",
    b"Content-Length: 5",
    b"Content-Length: 5, 5",
    b"Content-Length: +5",
    b"Content-Length: 005",
    b"Content-Length: 18446744073709551621",
    b"Content-Length : 5",
    b"Content_Length: 5",
    b"Content-Length:",
    b"Transfer-Encoding: chunked",
    b"Transfer-Encoding:\tCHUNKED\t",
    b"Transfer-Encoding: identity",
    b"Transfer-Encoding: gzip, chunked",
    b"Transfer-Encoding: chunked, identity",
    b"Transfer-Encoding:",
    b"Connection: close",
    b"Connection: content-length, transfer-encoding",
    b"Connection: upgrade\r\nUpgrade: h2c",
    b"Connection: upgrade\r\nUpgrade: websocket",
    b"Expect: 100-continue",
    b"Host: b",
    b" folded",
    b"",
)
_BYTES = (b"\r", b"\n", b"\r\n", b"\0", b" ", b"\t", b"\x0b", b"\x7f", b"\xff", b":", b";", b",")
_NUMBERS = (b"0", b"1", b"4", b"6", b"-1", b"0x5", b"5 ", b"1_0", b"10000000000000005", b"204")


def requests(rng):
    def request():
        method = rng.choice((b"GET", b"POST", b"POST", b"DELETE"))
        return b"%b /open/%c HTTP/1.1\r\nHost: a\r\n" % (method, rng.choice(b"abcdefgh"))

    return _damaged(rng, request() + rng.choice(_BODIES)) + request() + rng.choice(_BODIES)


def answer(rng):
    interim = rng.choice((b"", b"", b"", b"HTTP/1.1 103 Early Hints\r\n\r\n"))
    status = rng.choice((200, 200, 200, 204, 304, 404))
    head = b"HTTP/1.1 %d OK\r\nX-From: api\r\n" % status
    surplus = rng.choice((b"", b"", b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\ndecoy"))
    return _damaged(rng, interim + head + rng.choice(_BODIES)) + surplus


def _damaged(rng, data):
    for _ in range(rng.choice((0, 1, 1, 1, 2, 3))):
        line_starts = [match.end() for match in re.finditer(rb"\n", data)] or [0]
        line = rng.choice(line_starts)
        # Mostly near the end of a line, where the framing is.
        at = rng.choice((rng.randrange(len(data) + 1), max(line - rng.randrange(4), 0)))
        match rng.randrange(6):
            case 0 | 1:
                line = rng.choice((line, *line_starts[:3]))
                data = data[:line] + rng.choice(_LINES) + b"\r\n" + data[line:]
            case 2:
                data = data[:at] + rng.choice(_BYTES) + data[at:]
            case 3:
                data = data[:at] + rng.choice(_BYTES) + data[at + 1 :]
            case 4:
                data = data[:at] + data[at + rng.choice((1, 1, 2, 10)) :]
            case 5:
                if numbers := list(re.finditer(rb"\d+", data)):
                    start, end = rng.choice(numbers).span()
                    data = data[:start] + rng.choice(_NUMBERS) + data[end:]
    return data
