"""Real MongoDB, RabbitMQ and Valkey on loopback, without root or Docker."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from keytoll_sandbox import versions
from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.ports import Ports
from keytoll_sandbox.servers import container, mongodb, rabbitmq, valkey
from keytoll_sandbox.servers.conda import Report
from keytoll_sandbox.servers.data import CONTAINER_FOLDER, Data, record_version
from keytoll_sandbox.servers.server import Server
from keytoll_sandbox.servers.sources import NoBinary, find_binary, wanted_version
from keytoll_sandbox.state import State, lock_directory
from keytoll_sandbox.supervisor import Program, Supervisor

# The slowest to boot comes first.
SERVERS = (rabbitmq.SERVER, mongodb.SERVER, valkey.SERVER)


@dataclass(frozen=True)
class Servers:
    """The servers' URLs, and the programs that must run for them to answer."""

    mongodb: str
    rabbitmq: str
    redis: str
    programs: list[Program] = field(repr=False)


def plan(
    directory: Path,
    ports: Ports,
    environ: Mapping[str, str],
    report: Report = lambda message: None,
) -> Servers:
    """Take each from the first of: a URL in the environment, conda-forge, PATH, a container."""
    urls: dict[str, str] = {}
    programs: list[Program] = []
    problems: list[str] = []
    for server in SERVERS:
        if environ.get(server.variable):
            urls[server.name] = environ[server.variable]
            continue
        urls[server.name] = server.url.format(port=ports.any(server.name))
        try:
            programs += _programs(server, Data.read(server, directory / server.name), ports, report)
        except SandboxError as error:
            problems.append(str(error))
    if problems:
        raise SandboxError("\n\n".join(problems))
    return Servers(**urls, programs=programs)


@contextmanager
def running(directory: Path) -> Iterator[Servers]:
    """The three servers, ready, with their data under `directory`."""
    directory = directory.resolve()
    with lock_directory(directory):
        state = State.load(directory)
        with closing(Ports(state.ports)) as ports, Supervisor(directory) as supervisor:
            servers = plan(directory, ports, os.environ, partial(print, file=sys.stderr))
            state.ports |= ports.chosen
            state.save(directory)
            for program in servers.programs:
                supervisor.start(program)
            supervisor.wait_until_ready()
            yield servers


def _programs(server: Server, data: Data, ports: Ports, report: Report) -> list[Program]:
    version = data.version or wanted_version(server, None)
    kernel = versions.linux_kernel()
    if not versions.runs_on(version, kernel):
        raise SandboxError(
            f"{data.folder} holds data of {version}, which exits on Linux 6.19 to 7.0.13. This "
            f"machine runs {kernel}, and {versions.MONGODB_FOR_BAD_KERNELS}, which works on it, "
            "cannot open that data.\nBoot another kernel, or start anew with another --dir."
        )
    if data.in_container:
        if not container.docker_is_running():
            raise SandboxError(
                f"{data.folder} holds the data of a container. "
                "Start Docker, or start anew with another --dir."
            )
    else:
        try:
            binary = find_binary(server, data.version, report)
        except NoBinary as error:
            # A container would start empty beside a local binary's data, as if that were lost.
            if data.version or not container.docker_is_running():
                raise SandboxError(f"{error}\n{_alternatives(server, data)}") from None
            report(str(error))
        else:
            record_version(data.folder, binary.version)
            return server.programs(binary.path, data.folder, ports)
    report(f"Running {version} in a container")
    volume = data.folder / CONTAINER_FOLDER
    record_version(volume, version)
    return [container.program(server, version, ports.any(server.name), volume)]


def _alternatives(server: Server, data: Data) -> str:
    own = f"set {server.variable} to a server of your own"
    if data.version:
        return f"Or put that version on PATH, {own}, or start anew with another --dir."
    return f"Or put {server.package.executable} on PATH, start Docker, or {own}."
