"""The last resort: a server in a container, behind a process that is supervised like any other."""

import sys
from functools import cache, partial
from pathlib import Path

from keytoll_sandbox.servers.server import Server
from keytoll_sandbox.supervisor import Program
from keytoll_sandbox.versions import Version


@cache
def docker_is_running() -> bool:
    try:
        # Imported here because it is slow, and most runs never need it.
        from testcontainers.core.docker_client import DockerClient

        return bool(DockerClient(timeout=5).client.ping())
    except Exception:  # Docker's client raises unrelated errors when Docker is absent.
        return False


def program(server: Server, version: Version, port: int, volume: Path) -> Program:
    module = "keytoll_sandbox.servers.container_process"
    command = [sys.executable, "-m", module, server.name, version.number, str(port), str(volume)]
    return Program(server.name, command, partial(server.is_ready, port))
