"""Runs one server's container for as long as this process lives, and prints its log."""

import os
import signal
import sys
from pathlib import Path

from testcontainers.core.container import DockerContainer

from keytoll_sandbox.ports import HOST
from keytoll_sandbox.servers import SERVERS


def main(name: str, tag: str, port: int, volume: Path) -> None:
    image = next(server.image for server in SERVERS if server.name == name)
    # RabbitMQ names its data after the host; our own user keeps the files ours to delete.
    container = DockerContainer(f"{image.repository}:{tag}").with_kwargs(
        hostname=name, user=f"{os.getuid()}:{os.getgid()}"
    )
    container.with_volume_mapping(volume, image.data, "rw")
    # with_bind_ports would publish on every interface; Docker itself takes an address too.
    container.ports[str(image.port)] = (HOST, port)  # type: ignore[assignment]
    if image.command:
        container.with_command(list(image.command))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with container:
        running = container.get_wrapped_container()
        try:
            for chunk in running.logs(stream=True, follow=True):
                os.write(sys.stdout.fileno(), chunk)
        finally:
            running.stop(timeout=5)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), Path(sys.argv[4]))
