"""Loopback ports that stay reserved while the process behind them starts or restarts."""

import random
import socket
from collections.abc import Mapping

from keytoll_sandbox.errors import SandboxError

HOST = "127.0.0.1"
# Below the kernel's ephemeral range, or an outgoing connection could take a port between restarts.
CANDIDATES = range(20000, 32000)


class Ports:
    """Gives each name a port, the same as in the last run where that is still free.

    A server binds its port seconds after we choose it. Holding the UDP port of the same number
    tells other sandboxes to stay away meanwhile, and ends by itself with this process.
    """

    def __init__(self, previous: Mapping[str, int] | None = None) -> None:
        self._previous = dict(previous or {})
        self._reservations: list[socket.socket] = []
        self.chosen: dict[str, int] = {}

    def any(self, name: str) -> int:
        if name not in self.chosen:
            candidates = random.sample(CANDIDATES, 500)
            previous_ports = set(self._previous.values())
            candidates = [port for port in candidates if port not in previous_ports]
            if name in self._previous:
                candidates.insert(0, self._previous[name])
            port = next(filter(self._reserve, candidates), None)
            if port is None:
                raise SandboxError(f"Found no free port on {HOST} for {name}.")
            self.chosen[name] = port
        return self.chosen[name]

    def exactly(self, name: str, port: int) -> int:
        if not self._reserve(port):
            raise SandboxError(
                f"Port {port} is taken or not allowed. "
                "Choose another with --port, or pass --port 0 for a free one."
            )
        self.chosen[name] = port
        return port

    def close(self) -> None:
        while self._reservations:
            self._reservations.pop().close()

    def _reserve(self, port: int) -> bool:
        reservation = socket.socket(type=socket.SOCK_DGRAM)
        try:
            reservation.bind((HOST, port))
            socket.create_server((HOST, port)).close()
        except (OSError, OverflowError):
            reservation.close()
            return False
        self._reservations.append(reservation)
        return True


def is_listening(port: int) -> bool:
    try:
        socket.create_connection((HOST, port), timeout=1).close()
    except OSError:
        return False
    return True


def http_url(port: int) -> str:
    return f"http://{HOST}:{port}"
