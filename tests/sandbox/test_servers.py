"""Where each server comes from, and what is said when it cannot be had."""

import socket
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from keytoll_sandbox import servers, versions
from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.ports import HOST, Ports
from keytoll_sandbox.servers import conda, container
from keytoll_sandbox.servers.data import record_version
from keytoll_sandbox.versions import Version
from tests.sandbox.kernels import BAD_KERNELS, GOOD_KERNELS

CHECK_KERNEL = Path(__file__).parents[2] / "deploy/mongodb/check-kernel.sh"
ALL_BUT_MONGODB = {"KEYTOLL_RABBITMQ_URL": "amqp://bus", "KEYTOLL_REDIS_URL": "redis://cache"}


class Machine:
    """One where no download works, nothing is on PATH and Docker is not running, at first."""

    def __init__(self, home, ports):
        self.home, self.ports = home, ports
        self.data = home / "sandbox/mongodb"
        self.kernel, self.docker, self.messages = "6.8.0", False, []

    def add_mongod(self, folder, script):
        path = self.home / folder / "mongod"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o700)
        return path

    def add_to_cache(self, series, script="true"):
        return self.add_mongod(f"cache/{series}/bin", script)

    def add_to_path(self, number):
        return self.add_mongod("bin", f"echo db version v{number}")

    def install(self, package, series, report):
        if not (self.home / "cache" / series).exists():
            raise conda.DownloadError(f"Could not download {package}={series}.")
        return self.home / "cache" / series

    def command(self):
        plan = servers.plan(self.data.parent, self.ports, ALL_BUT_MONGODB, self.messages.append)
        (program,) = plan.programs
        return program.command


@pytest.fixture
def ports():
    with closing(Ports()) as ports:
        yield ports


@pytest.fixture
def machine(tmp_path, ports, monkeypatch):
    machine = Machine(tmp_path, ports)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setattr(conda, "install", machine.install)
    monkeypatch.setattr(container, "docker_is_running", lambda: machine.docker)
    monkeypatch.setattr(versions, "linux_kernel", lambda: machine.kernel)
    return machine


def test_the_sandbox_runs_the_versions_that_it_records(stack):
    recorded = [
        Version.parse((stack.directory / name / "VERSION").read_text())
        for name in ("mongodb", "redis")
    ]
    running = [
        Version.parse(f"MongoDB {stack.mongo.server_info()['version']}"),
        Version.parse(f"Valkey {stack.redis.info()['valkey_version']}"),
    ]

    assert running == recorded
    assert (stack.directory / "rabbitmq/VERSION").read_text().strip() in stack.logs("rabbitmq")


def test_a_url_in_the_environment_starts_nothing(tmp_path, ports):
    plan = servers.plan(tmp_path, ports, {**ALL_BUT_MONGODB, "KEYTOLL_MONGODB_URL": "mongodb://db"})

    assert plan == servers.Servers("mongodb://db", "amqp://bus", "redis://cache", programs=[])


def test_conda_forge_comes_before_path_and_docker(machine):
    machine.docker, cached = True, machine.add_to_cache("8.0")
    machine.add_to_path("8.0.1")

    assert machine.command()[0] == cached


def test_path_comes_before_docker_and_its_version_is_recorded(machine):
    machine.docker, installed = True, machine.add_to_path("7.0.9")

    assert machine.command()[0] == installed
    assert (machine.data / "VERSION").read_text() == "MongoDB 7.0\n"
    assert "Could not download mongodb=8.0" in machine.messages[0]


def test_a_container_is_the_last_resort_and_keeps_its_data(machine):
    machine.docker = True
    first = machine.command()
    assert first[2:5] == ["keytoll_sandbox.servers.container_process", "mongodb", "8.0"]

    machine.add_to_cache("8.0")
    assert machine.command() == first

    machine.docker = False
    with pytest.raises(SandboxError, match="Start Docker"):
        machine.command()


def test_says_why_each_source_failed_and_what_to_do(machine):
    machine.add_to_cache("8.0", "echo Illegal instruction >&2; exit 132")

    with pytest.raises(SandboxError, match=r"(?s)Illegal instruction.*PATH.*KEYTOLL_MONGODB_URL"):
        machine.command()


@pytest.mark.parametrize("number", ["6.0.5", "8.0.23"])
def test_kept_data_goes_to_no_other_version_and_no_empty_container(machine, number):
    record_version(machine.data, Version.parse("MongoDB 7.0"))
    machine.docker = True
    machine.add_to_path(number)

    with pytest.raises(SandboxError, match=r"but the data is MongoDB 7.0's"):
        machine.command()
    assert (machine.data / "VERSION").read_text() == "MongoDB 7.0\n"


def test_a_new_sandbox_takes_mongodb_7_on_a_kernel_where_8_exits(machine):
    machine.kernel = BAD_KERNELS[0]
    machine.add_to_cache("8.0")
    machine.add_to_path("8.0.23")
    with pytest.raises(SandboxError, match="exits on this kernel"):
        machine.command()

    cached = machine.add_to_cache("7.0")
    assert machine.command()[0] == cached


def test_data_of_mongodb_8_on_such_a_kernel_is_explained(machine):
    machine.add_to_cache("7.0")
    machine.add_to_cache("8.0")
    machine.command()
    machine.kernel = "7.0.0-30-generic"

    with pytest.raises(SandboxError, match=r"(?s)MongoDB 8.0.*7.0.0-30-generic.*another kernel"):
        machine.command()


@pytest.mark.parametrize("number", ["7.0", "8.0"])
def test_compose_refuses_the_same_kernels(number):
    for kernel in BAD_KERNELS + GOOD_KERNELS:
        command = ["sh", CHECK_KERNEL, number, kernel]
        done = subprocess.run(command, capture_output=True, text=True)
        refused = not versions.runs_on(Version.parse(f"MongoDB {number}"), kernel)

        assert done.returncode == int(refused), kernel
        assert ("MONGODB_VERSION=7.0" in done.stderr) == refused


def test_a_port_is_kept_unless_another_sandbox_has_claimed_it(ports):
    first = ports.any("redis")
    with closing(Ports(ports.chosen)) as neighbour:
        assert neighbour.any("redis") != first

    ports.close()
    with closing(Ports(ports.chosen)) as next_run:
        assert next_run.any("redis") == first


def test_a_port_that_is_listened_on_is_refused(ports):
    with socket.create_server((HOST, 0)) as taken, pytest.raises(SandboxError, match="--port"):
        ports.exactly("gateway", taken.getsockname()[1])
