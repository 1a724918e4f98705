"""Both ends of the proxy, byte by byte. They parse with h11, which the gate does not use."""

import secrets
import socket
import socketserver
import threading
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

import h11

OK = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok"


@dataclass
class Message:
    start: h11.Event
    body: bytes = b""

    @property
    def status(self):
        return self.start.status_code

    @property
    def headers(self):
        return list(self.start.headers)

    def values(self, name):
        return [value.decode("latin-1") for key, value in self.headers if key == name.encode()]


class Peer:
    def __init__(self, sock, role):
        self.socket, self._role = sock, role
        self.begin()

    def begin(self):
        self._parser = h11.Connection(self._role, max_incomplete_event_size=1 << 20)

    def send(self, data):
        self.socket.sendall(data)

    def event(self):
        while (event := self._parser.next_event()) is h11.NEED_DATA:
            self._parser.receive_data(self.socket.recv(1 << 18))
        return event

    def chunks(self):
        while isinstance(event := self.event(), h11.Data):
            yield bytes(event.data)
        self.trailers = list(event.headers)

    def body(self):
        return b"".join(self.chunks())

    def wait_closed(self):
        with suppress(ConnectionError):
            while self.socket.recv(1 << 18):
                pass


class Client(Peer):
    def __init__(self, url, source="127.0.0.1"):
        address = urlsplit(url)
        connected = socket.create_connection((address.hostname, address.port), 30, (source, 0))
        super().__init__(connected, h11.CLIENT)

    def was_closed(self):
        """Without waiting, and without taking what has come."""
        self.socket.setblocking(False)
        try:
            return self.socket.recv(1, socket.MSG_PEEK) == b""
        except OSError as error:
            return isinstance(error, ConnectionError)
        finally:
            self.socket.settimeout(30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def start(self, method, target, headers=(), body=b"", version="1.1"):
        self.begin()
        self._parser.send(h11.Request(method=method, target="/", headers=[("host", "parser")]))
        lines = [f"{method} {target} HTTP/{version}", "Host: api.example.com"]
        lines += [f"{name}: {value}" for name, value in headers]
        self.send("\r\n".join([*lines, "\r\n"]).encode("latin-1") + body)

    def answer(self):
        while isinstance(start := self.event(), h11.InformationalResponse):
            pass
        return Message(start, self.body())


def call(url, *request, **options):
    with Client(url) as client:
        client.start(*request, **options)
        return client.answer()


def chunked(parts, trailer=b""):
    framed = b"".join(b"%x\r\n%b\r\n" % (len(part), part) for part in parts if part)
    return framed + b"0\r\n" + trailer + b"\r\n"


class Script:
    """What the seller's API does with the requests that carry `header`."""

    def __init__(self, act):
        self.act, self.seen = act, []
        self.header = ("X-Script", secrets.token_hex(8))


class Seller(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 1024

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), None)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self._scripts, self._tls = {}, tls
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def does(self, act):
        """`act(peer, request)` reads the body and answers. It returns True to go on listening."""
        script = Script(act)
        self._scripts[script.header[1]] = script
        return script

    def answers(self, raw=OK, then_closes=False):
        def act(peer, request):
            request.body = peer.body()
            peer.send(raw)
            return not then_closes

        return self.does(act)

    def finish_request(self, sock, _address):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.settimeout(60)
        with suppress(OSError, h11.RemoteProtocolError):
            peer = Peer(
                self._tls.wrap_socket(sock, server_side=True) if self._tls else sock, h11.SERVER
            )
            while isinstance(start := peer.event(), h11.Request):
                request = Message(start)
                script = self._scripts[request.values("x-script")[0]]
                script.seen.append(request)
                if not script.act(peer, request):
                    break
                peer.begin()
