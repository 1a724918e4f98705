"""What both ends do with their sockets."""

import socket
import socketserver
import ssl
import struct
import threading
import time
from contextlib import suppress
from urllib.parse import urlsplit

PATIENCE_SECONDS = 20


def connect(url, source="127.0.0.1", small_window=False):
    sock = socket.socket()
    if small_window:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * 1024)
    _prepare(sock)
    sock.bind((source, 0))
    sock.connect(("127.0.0.1", urlsplit(url).port))
    return sock


def receiver(sock):
    def receive():
        try:
            return sock.recv(1 << 18)
        except ssl.SSLError as error:
            raise ConnectionError(error) from error

    return receive


def send(sock, data, cuts=(), pause=0.001):
    """In pieces. The pauses are part of the input: they make each piece a read of its own."""
    start = 0
    for cut in sorted(cut for cut in set(cuts) if 0 < cut < len(data)):
        sock.sendall(data[start:cut])
        time.sleep(pause)
        start = cut
    sock.sendall(data[start:])


def reset(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


def wait_closed(sock):
    with suppress(ConnectionError):
        while receiver(sock)():
            pass


class Server(socketserver.ThreadingTCPServer):
    """Calls `serve(sock)` in a thread for each connection."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, serve, tls=None):
        super().__init__(("127.0.0.1", 0), None)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_address[1]}"
        self._serve, self._tls = serve, tls
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, sock, _address):
        _prepare(sock)
        with suppress(OSError):
            if self._tls:
                sock = self._tls.wrap_socket(sock, server_side=True)
            with sock:
                self._serve(sock)


def _prepare(sock):
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.settimeout(PATIENCE_SECONDS)
