"""The supervisor restarts what dies and leaves nothing behind."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.supervisor import Program, Supervisor
from keytoll_sandbox.supervisor import supervisor as supervision

WITH_A_WORKER = ["sh", "-c", "sleep 60 & wait"]


@pytest.fixture
def supervisor(tmp_path, monkeypatch):
    monkeypatch.setattr(supervision, "SECONDS_BETWEEN_STARTS", 0)
    with Supervisor(tmp_path) as running:
        yield running


def eventually(condition):
    deadline = time.monotonic() + 15
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def start(supervisor, name):
    supervisor.start(Program(name, WITH_A_WORKER, is_ready=lambda: True))
    parent = psutil.Process(eventually(lambda: supervisor.pids.get(name)))
    return parent, eventually(parent.children)[0]


def test_orphaned_workers_end_before_the_restart(supervisor):
    parent, worker = start(supervisor, "gateway")
    restarts = []
    supervisor.on_restart = lambda name: restarts.append((name, gone(worker)))

    parent.kill()

    assert eventually(lambda: restarts) == [("gateway", True)]
    assert supervisor.pids["gateway"] != parent.pid


def test_a_held_process_stays_down_until_it_is_released(supervisor, tmp_path):
    (held, its_worker), (free, _) = start(supervisor, "held"), start(supervisor, "free")
    (tmp_path / "hold/held").touch()

    held.kill()
    eventually(lambda: gone(its_worker))
    free.kill()
    eventually(lambda: supervisor.pids["free"] != free.pid)
    assert supervisor.pids["held"] == held.pid

    (tmp_path / "hold/held").unlink()
    eventually(lambda: supervisor.pids["held"] != held.pid)


def test_a_program_that_cannot_start_is_reported_with_its_log(supervisor):
    supervisor.start(Program("billing", ["sh", "-c", "echo no such plan; exit 1"], lambda: False))

    with pytest.raises(SandboxError, match=r"(?s)billing keeps exiting.*no such plan"):
        supervisor.wait_until_ready()


def test_stopping_ends_even_a_frozen_process_and_its_workers(tmp_path):
    with Supervisor(tmp_path) as supervisor:
        parent, worker = start(supervisor, "gateway")
        parent.suspend()

    assert gone(parent) and gone(worker)


def test_nothing_outlives_a_killed_supervisor(tmp_path):
    script = f"""
import pathlib, time
from keytoll_sandbox.supervisor import Program
from keytoll_sandbox.supervisor import Supervisor
with Supervisor(pathlib.Path({str(tmp_path)!r})) as supervisor:
    supervisor.start(Program("gateway", {WITH_A_WORKER}, lambda: True))
    supervisor.wait_until_ready()
    print("ready", flush=True)
    time.sleep(60)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as owner:
        owner.stdout.readline()
        family = psutil.Process(owner.pid)
        eventually(lambda: len(family.children(recursive=True)) == 3)
        descendants = family.children(recursive=True)
        os.kill(owner.pid, signal.SIGKILL)

    eventually(lambda: all(map(gone, descendants)))
