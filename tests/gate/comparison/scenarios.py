"""What a client and the seller's API do on one connection, generated from a seed."""

import random
from dataclasses import dataclass, field
from enum import Enum, auto

# Around the sizes of TLS records, of buffers and of one read, and more than the kernel will hold.
SIZES = (0, 1, 2, 100, 1000, 16_383, 16_384, 16_385, 65_536, 65_537, 262_145)
LARGE = 6_000_000
# A body that would be taken for a message, or for its own end, if its framing were lost.
DECOY = b"\r\n0\r\n\r\nGET /decoy HTTP/1.1\r\nHost: a\r\n\r\nHTTP/1.1 200 OK\r\n\r\n"

_METHODS = ("GET", "GET", "HEAD", "OPTIONS", "POST", "POST", "PUT", "PATCH", "DELETE", "QUERY")
_PATH_ENDS = ("", "/", "/a%20b", "/%E2%82%AC", "/a:b@c,d", "?", "?a=1&a=2", "?q=%2F..%2f&&+=")
_STATUSES = (200, 200, 200, 201, 204, 206, 302, 304, 400, 401, 404, 418, 429, 500, 503, 599)
_NAMES = ("Accept", "Content-Type", "ETag", "X-Twice", "x-twice", "X_Under.Dot", "Set-Cookie")
_VALUES = (b"", b"a", b"a, b;q=0.5", b'"a\\"b"', b"a \t b", b"caf\xc3\xa9 \xff", b"v" * 7000)


class Twist(Enum):
    """How the last call of a connection goes. Those before it are all plain."""

    PLAIN = auto()
    HTTP_1_0 = auto()
    EXPECT = auto()
    ECHO = auto()  # the answer streams while the request does
    SLOW_CLIENT = auto()
    SLOW_API = auto()
    CLIENT_HALF_CLOSES = auto()
    CLIENT_CUTS_REQUEST = auto()
    CLIENT_LEAVES_ANSWER = auto()
    API_ANSWERS_FIRST = auto()  # and then reads the request's body
    API_REFUSES_UPLOAD = auto()  # and closes with the body unread
    API_CUTS_HEAD = auto()
    API_CUTS_BODY = auto()
    WEBSOCKET = auto()


UPLOADS = {
    Twist.EXPECT,
    Twist.ECHO,
    Twist.SLOW_API,
    Twist.CLIENT_CUTS_REQUEST,
    Twist.API_ANSWERS_FIRST,
    Twist.API_REFUSES_UPLOAD,
}
DOWNLOADS = {Twist.SLOW_CLIENT, Twist.CLIENT_LEAVES_ANSWER, Twist.API_CUTS_BODY}


@dataclass
class Message:
    headers: list = field(repr=False)
    framing: str  # none, length, chunked, or for an answer close
    size: int
    chunk_size: int
    extension: bytes
    trailers: list
    cuts: list  # where a write ends; negative ones count from the end
    body: bytes = field(repr=False)

    def head(self, first_line, more=()):
        headers = [*self.headers, *more]
        if self.framing == "length":
            headers.append(("Content-Length", b"%d" % len(self.body)))
        elif self.framing == "chunked":
            headers.append(("Transfer-Encoding", b"chunked"))
        return first_line.encode() + b"\r\n" + _lines(headers)

    def framed_body(self):
        if self.framing != "chunked":
            return self.body
        step = self.chunk_size
        chunks = [self.chunk(self.body[at : at + step]) for at in range(0, len(self.body), step)]
        return b"".join(chunks) + self.last_chunk()

    def chunk(self, data):
        return b"%X%b\r\n%b\r\n" % (len(data), self.extension, data)

    def last_chunk(self):
        return b"0\r\n" + _lines(self.trailers)

    def cuts_in(self, data):
        return [cut % len(data) for cut in self.cuts if data]


@dataclass
class Call:
    twist: Twist
    method: str
    path_end: str
    request: Message
    status: int
    reason: str
    answer: Message
    early_hints: bool
    api_closes: bool
    by_reset: bool  # how an end that leaves early does so
    share_sent: float  # of the part that is cut

    @property
    def has_answer_body(self):
        return self.method != "HEAD" and self.status not in (204, 304)

    def cut(self, data):
        return data[: int(len(data) * self.share_sent)]


@dataclass
class Scenario:
    seed: int
    pipelined: bool
    calls: list


def generate(seed):
    """Twists take turns, so that any run of seeds has them all."""
    rng = random.Random(seed)
    twist = list(Twist)[seed % len(Twist)]
    before = [_call(rng, Twist.PLAIN, last=False) for _ in range(rng.choice((0, 0, 1, 3)))]
    # A reset can destroy the answers that are still on their way, with or without a gate.
    can_pipeline = twist in (Twist.PLAIN, Twist.CLIENT_HALF_CLOSES, Twist.SLOW_CLIENT)
    return Scenario(seed, can_pipeline and rng.random() < 0.7, [*before, _call(rng, twist, True)])


def _call(rng, twist, last):
    method, status = rng.choice(_METHODS), rng.choice(_STATUSES)
    if twist in UPLOADS:
        method = rng.choice(("POST", "PUT"))
    if twist in UPLOADS | DOWNLOADS:
        method = "GET" if method == "HEAD" else method
        status = rng.choice((200, 200, 202, 413, 500))

    framings = ["length"] if twist is Twist.HTTP_1_0 else ["length", "chunked"]
    if twist not in UPLOADS:
        framings += ["none"] * (1 if method in ("POST", "PUT", "PATCH") else 8)
    request = _message(rng, rng.choice(framings), _size(rng, twist in UPLOADS))

    can_close = last and twist not in UPLOADS - {Twist.EXPECT, Twist.SLOW_API}
    framing = rng.choice(["length", "chunked", "close"] if can_close else ["length", "chunked"])
    size = _size(rng, twist in DOWNLOADS)
    if status == 204:
        framing = "none"
    if twist is Twist.ECHO:
        framing, size = "chunked", 0
    if twist in (Twist.API_ANSWERS_FIRST, Twist.API_REFUSES_UPLOAD):
        size = rng.choice((0, 100))  # it must fit in the kernel's buffers, as no one reads yet
    answer = _message(rng, framing, size)

    if twist is Twist.WEBSOCKET:
        method, status = "GET", 101
        request, answer = (_message(rng, "tunnel", _size(rng, True)) for _ in range(2))
    return Call(
        twist,
        method,
        rng.choice(_PATH_ENDS),
        request,
        status,
        rng.choice(("OK", "", "Quite All Right")),
        answer,
        early_hints=rng.random() < 0.1,
        api_closes=framing == "close"
        or twist is Twist.API_REFUSES_UPLOAD
        or (can_close and rng.random() < 0.4),
        # If the connection's end is the body's end, only a reset says that it was cut.
        by_reset=framing == "close" or rng.random() < 0.5,
        share_sent=rng.choice((0, rng.random(), rng.random(), 0.999999)),
    )


def _size(rng, matters):
    if not matters:
        return rng.choice(SIZES)
    return LARGE if rng.random() < 0.4 else rng.choice(SIZES[2:])


def _message(rng, framing, size):
    size = 0 if framing == "none" else size
    pattern = DECOY + rng.randbytes(1009)
    trailers = [("X-Checksum", b"abc"), ("Server-Timing", b"db;dur=53")][: rng.choice((0, 0, 1, 2))]
    return Message(
        [(rng.choice(_NAMES), rng.choice(_VALUES)) for _ in range(rng.choice((0, 2, 6)))],
        framing,
        size,
        chunk_size=max(rng.choice((1, 7, 4096, 16_384, 100_000, LARGE)), size // 200),
        extension=rng.choice((b"", b"", b";a=b")),
        trailers=trailers if framing == "chunked" else [],
        cuts=[
            rng.choice((rng.randrange(200), -rng.randrange(8), rng.randrange(LARGE)))
            for _ in range(rng.choice((0, 0, 2, 5)))
        ],
        body=(pattern * (size // len(pattern) + 1))[:size],
    )


def _lines(headers):
    return b"".join(b"%b: %b\r\n" % (name.encode(), value) for name, value in headers) + b"\r\n"
