"""A client and a seller's API that play a scenario, and note what they saw."""

import secrets
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field

from tests.gate.comparison import sockets
from tests.gate.comparison.reading import Reader, Seen
from tests.gate.comparison.scenarios import Call, Twist

_UPGRADE = [("Connection", b"Upgrade"), ("Upgrade", b"websocket")]
_CLOSE = [("Connection", b"close")]
_SLOWNESS_SECONDS = 0.1  # long enough for every buffer on the way to fill


@dataclass
class Record:
    """One playing of a call."""

    call: Call
    id: bytes = field(default_factory=lambda: secrets.token_hex(8).encode())
    requests: list[Seen] = field(default_factory=list)
    answer: Seen = field(default_factory=Seen)
    api_began: threading.Event = field(default_factory=threading.Event)
    api_ended: threading.Event = field(default_factory=threading.Event)
    api_was_left_waiting: bool = False
    may_continue: threading.Event = field(default_factory=threading.Event)


class Api:
    def __init__(self):
        self.records = {}
        self.strays = []  # whatever came that no client sent as a request

    def serve(self, sock):
        reader = Reader(sockets.receiver(sock))
        while (request := reader.request_head()).start:
            record = self.records.get(b"".join(request.values(b"x-call")))
            if record is None:
                self.strays.append(request)
                return
            record.requests.append(request)
            record.api_began.set()
            try:
                stays_open = _answer(sock, reader, request, record.call)
            except TimeoutError:
                record.api_was_left_waiting = True
                raise
            finally:
                record.api_ended.set()
            if not stays_open:
                return
        if request.malformed:
            self.strays.append(request)


def _answer(sock, reader, request, call):
    twist, answer = call.twist, call.answer
    more = _CLOSE if call.api_closes else []
    status_line = f"HTTP/1.1 {call.status} {call.reason}"
    head = answer.head(status_line, _UPGRADE if twist is Twist.WEBSOCKET else more)
    body = answer.framed_body() if call.has_answer_body else b""
    if call.early_hints:
        head = b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n" + head

    def send(data):
        sockets.send(sock, data, answer.cuts_in(data))

    if request.values(b"expect"):
        sock.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
    match twist:
        case Twist.WEBSOCKET:
            send(head + body)
            reader.tunnel(request, call.request.size)
            return False
        case Twist.ECHO:
            send(head)
            for piece in reader.pieces(request):
                sock.sendall(answer.chunk(piece))
            sock.sendall(answer.last_chunk())
            return True
        case Twist.API_ANSWERS_FIRST:
            send(head + body)
            return reader.finish(request).complete
        case Twist.API_REFUSES_UPLOAD:
            send(head + body)
            return False
        case Twist.SLOW_API:
            time.sleep(_SLOWNESS_SECONDS)

    if not reader.finish(request).complete:
        return False
    match twist:
        case Twist.CLIENT_LEAVES_ANSWER:
            with suppress(ConnectionError, ssl.SSLError):
                send(head + call.cut(body))
            sockets.wait_closed(sock)
            return False
        case Twist.API_CUTS_HEAD | Twist.API_CUTS_BODY:
            send(call.cut(head) if twist is Twist.API_CUTS_HEAD else head + call.cut(body))
            if call.by_reset:
                sockets.reset(sock)
            return False
    send(head + body)
    if call.api_closes and call.share_sent and isinstance(sock, ssl.SSLSocket):
        sock.unwrap()  # some servers announce the end of TLS, and some just close
    return not call.api_closes


def play(scenario, url, api, key):
    """The client's part. Returns a Record for each call, once the API is done with it too."""
    records = [Record(call) for call in scenario.calls]
    api.records.update((record.id, record) for record in records)
    last = records[-1]
    sock = sockets.connect(url, small_window=last.call.twist is Twist.SLOW_CLIENT)
    with ThreadPoolExecutor(1) as sender, sock:
        reader = Reader(sockets.receiver(sock))
        if scenario.pipelined:
            sending = sender.submit(_send_all, sock, records, key)
        for record in records:
            if not scenario.pipelined:
                sending = sender.submit(_send_all, sock, [record], key)
            _receive(sock, reader, record, sending)
        sending.result()
        if last.call.twist is Twist.API_ANSWERS_FIRST:
            last.api_ended.wait(sockets.PATIENCE_SECONDS)
    for record in records:
        if record.api_began.is_set() and not record.api_ended.wait(sockets.PATIENCE_SECONDS):
            record.api_was_left_waiting = True
        del api.records[record.id]
    return records


def _send_all(sock, records, key):
    """A write may fail, as it does for real clients. What counts is the answer."""
    with suppress(ConnectionError):
        unsent, cuts = b"", []
        for record in records:
            call = record.call
            head, body = _request_head(record, key), call.request.framed_body()
            if call.twist in (Twist.EXPECT, Twist.WEBSOCKET):
                sock.sendall(head)
                assert record.may_continue.wait(sockets.PATIENCE_SECONDS), "No 100 or 101 came."
                head = b""
            elif call.twist is Twist.CLIENT_CUTS_REQUEST:
                body = call.cut(body)
            cuts += [len(unsent) + cut for cut in call.request.cuts_in(head + body)]
            unsent += head + body
        sockets.send(sock, unsent, cuts)
        if call.twist is Twist.CLIENT_HALF_CLOSES:
            sock.shutdown(socket.SHUT_WR)


def _request_head(record, key):
    call = record.call
    more = [("Host", b"api.example.com"), ("X-API-Key", key.encode()), ("X-Call", record.id)]
    if call.twist is Twist.EXPECT:
        more.append(("Expect", b"100-continue"))
    elif call.twist is Twist.WEBSOCKET:
        more += _UPGRADE
    version = "1.0" if call.twist is Twist.HTTP_1_0 else "1.1"
    return call.request.head(f"{call.method} /v1/things{call.path_end} HTTP/{version}", more)


def _receive(sock, reader, record, sending):
    call, twist = record.call, record.call.twist
    if twist is Twist.CLIENT_CUTS_REQUEST:
        sending.result()
        assert record.api_began.wait(sockets.PATIENCE_SECONDS), "The head was held back."
        _leave(sock, call)
        return
    if twist in (Twist.API_ANSWERS_FIRST, Twist.API_REFUSES_UPLOAD) and call.by_reset:
        sending.result()  # as urllib does, it reads nothing until it has sent everything
    if twist is Twist.SLOW_CLIENT:
        time.sleep(_SLOWNESS_SECONDS)
    websocket = twist is Twist.WEBSOCKET
    answer = record.answer = reader.answer_head(call.method, websocket, record.may_continue.set)
    record.may_continue.set()
    if twist is Twist.CLIENT_LEAVES_ANSWER:
        sending.result()
        _leave(sock, call)
    elif answer.status == 101:
        with suppress(ConnectionError):
            reader.tunnel(answer)
    else:
        reader.finish(answer)


def _leave(sock, call):
    if call.by_reset:
        sockets.reset(sock)
    else:
        sock.close()
