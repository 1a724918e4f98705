"""Valkey, as the gate's Redis."""

import re
import socket
from functools import partial
from pathlib import Path

from keytoll_sandbox.ports import HOST, Ports
from keytoll_sandbox.servers.server import Binary, Image, Package, Server, find_on_path
from keytoll_sandbox.supervisor import Program
from keytoll_sandbox.versions import VALKEY, Version

PERSISTENCE = ("--appendonly", "yes", "--save", "")


def is_ready(port: int) -> bool:
    try:
        with socket.create_connection((HOST, port), timeout=1) as connection:
            connection.sendall(b"PING\r\n")
            # It accepts connections while it still loads its data, and answers -LOADING.
            return connection.recv(5) == b"+PONG"
    except OSError:
        return False


def programs(server: Path, data: Path, ports: Ports) -> list[Program]:
    port = ports.any("redis")
    options = ["--bind", HOST, "--port", str(port), "--dir", str(data), *PERSISTENCE]
    return [Program("redis", [server, *options], partial(is_ready, port))]


def on_path() -> list[Binary]:
    return find_on_path(VALKEY.product, "valkey-server") + find_on_path("Redis", "redis-server")


def detect_version(data: Path) -> Version | None:
    """From the header of the snapshot that the append-only file starts with."""
    snapshot = next(data.glob("appendonlydir/*.base.rdb"), None)
    if snapshot is None:
        return None
    with snapshot.open("rb") as file:
        header = re.search(rb"(valkey|redis)-ver.(\d+\.\d+)", file.read(200), re.DOTALL)
    if not header:
        return VALKEY
    return Version.parse(f"{header[1].decode().title()} {header[2].decode()}")


SERVER = Server(
    name="redis",
    variable="KEYTOLL_REDIS_URL",
    url=f"redis://{HOST}:{{port}}/0",
    default_version=VALKEY,
    package=Package("valkey-server", "valkey-server", check=("valkey-server", "--version")),
    image=Image("valkey/valkey", 6379, "/data", ("valkey-server", *PERSISTENCE)),
    on_path=on_path,
    detect_version=detect_version,
    programs=programs,
    is_ready=is_ready,
)
