"""A private RabbitMQ node, which shares nothing with one that the system may run."""

import os
import re
import shutil
import socket
from functools import partial
from pathlib import Path

from keytoll_sandbox.ports import HOST, Ports, is_listening
from keytoll_sandbox.servers.server import Binary, Image, Package, Server, reported_version
from keytoll_sandbox.supervisor import Layer, Program
from keytoll_sandbox.versions import RABBITMQ, Version

NODE = "keytoll@localhost"
# The script on Debian's PATH switches to the rabbitmq user; this is the one that it then runs.
DEBIAN_SERVER = "/usr/lib/rabbitmq/bin/rabbitmq-server"
ERLANG_FLAGS = (
    # Few schedulers that sleep when idle: by default Erlang spins on every core.
    "+S 2:2 +SDcpu 1:1 +SDio 4 +sbt u +sbwt none +sbwtdcpu none +sbwtdio none",
    "-kernel inet_dist_use_interface {127,0,0,1}",
    "-start_epmd false",
)


def is_ready(port: int) -> bool:
    try:
        with socket.create_connection((HOST, port), timeout=1) as connection:
            # Docker accepts on a published port before the server does, so wait for a frame.
            connection.sendall(b"AMQP\x00\x00\x09\x01")
            return connection.recv(1) == b"\x01"
    except OSError:
        return False


def programs(server: Path, data: Path, ports: Ports) -> list[Program]:
    # conda-forge's Erlang is beside the server. The system's is on PATH.
    path = os.pathsep.join([str(server.parent), os.environ.get("PATH", os.defpath)])
    port, epmd_port = ports.any("rabbitmq"), ports.any("epmd")
    (data / "enabled_plugins").write_text("[].\n")
    (data / "rabbitmq-env.conf").write_text("")
    (data / "rabbitmq.conf").write_text(f"listeners.tcp.1 = {HOST}:{port}\n")
    env = {
        **{k: v for k, v in os.environ.items() if not k.startswith(("RABBITMQ_", "ERL_"))},
        "PATH": path,
        "HOME": str(data),
        "ERL_CRASH_DUMP_SECONDS": "0",
        "ERL_EPMD_ADDRESS": HOST,
        "ERL_EPMD_PORT": str(epmd_port),
        "RABBITMQ_NODENAME": NODE,
        "RABBITMQ_DIST_PORT": str(ports.any("erlang")),
        "RABBITMQ_CONFIG_FILE": str(data / "rabbitmq.conf"),
        "RABBITMQ_ADVANCED_CONFIG_FILE": str(data / "advanced.config"),
        "RABBITMQ_CONF_ENV_FILE": str(data / "rabbitmq-env.conf"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(data / "enabled_plugins"),
        "RABBITMQ_MNESIA_BASE": str(data / "mnesia"),
        "RABBITMQ_LOG_BASE": str(data),
        "RABBITMQ_LOGS": "-",
        "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": " ".join(ERLANG_FLAGS),
        # Makes the script exec Erlang, so that the pid we publish is the broker's own.
        "RUNNING_UNDER_SYSTEMD": "true",
    }
    return [
        # Left to itself, Erlang starts epmd as a daemon that outlives the sandbox.
        Program("epmd", ["epmd"], partial(is_listening, epmd_port), env, Layer.NAME_SERVER),
        Program("rabbitmq", [server], partial(is_ready, port), env),
    ]


def on_path() -> list[Binary]:
    server = shutil.which(DEBIAN_SERVER) or shutil.which("rabbitmq-server")
    if not server:
        return []
    version = reported_version(RABBITMQ.product, Path(server).with_name("rabbitmqctl"), "version")
    if not version:
        return []
    return [Binary(Path(server), version)]


def detect_version(data: Path) -> Version | None:
    """From the feature flags, of which a new node enables all that its version has."""
    path = data / "mnesia" / f"{NODE}-feature_flags"
    if not path.exists():
        return None
    flags = path.read_text(errors="replace")
    # From 4.0 on each series has a flag of its own name, and 4.2 opens the data of 4.0 and 4.1.
    named = [(int(x), int(y)) for x, y in re.findall(r"rabbitmq_(\d+)\.(\d+)\.0", flags)]
    if named:
        return Version(RABBITMQ.product, max(*named, (4, 2)))
    if "message_containers" in flags:
        return Version(RABBITMQ.product, (3, 13))
    if "stream_single_active_consumer" in flags:  # New in 3.11, whose data 3.12 opens.
        return Version(RABBITMQ.product, (3, 12))
    return Version(RABBITMQ.product, (3, 10))


SERVER = Server(
    name="rabbitmq",
    variable="KEYTOLL_RABBITMQ_URL",
    url=f"amqp://guest:guest@{HOST}:{{port}}/",
    default_version=RABBITMQ,
    package=Package("rabbitmq-server", "rabbitmq-server", check=("erl", "-version")),
    image=Image("rabbitmq", 5672, "/var/lib/rabbitmq"),
    on_path=on_path,
    detect_version=detect_version,
    programs=programs,
    is_ready=is_ready,
)
