"""One program of the sandbox, running in a process group of its own."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path

import psutil


class Layer(IntEnum):
    """The order of shutdown: each layer may need the later ones to finish its work."""

    SERVICE = 1
    BACKING = 2
    NAME_SERVER = 3


@dataclass(frozen=True)
class Program:
    name: str
    command: Sequence[str | Path]
    is_ready: Callable[[], bool]
    # The whole environment, or None to inherit ours.
    env: Mapping[str, str] | None = field(default=None, repr=False)
    layer: Layer = Layer.BACKING


class Process:
    def __init__(self, program: Program, log: Path) -> None:
        self.program = program
        self.log = log
        self.starts = 0
        self.exits = 0
        self.started_at = float("-inf")
        self.pid: int | None = None
        self._child: subprocess.Popen[bytes] | None = None

    @property
    def running(self) -> bool:
        return self._child is not None

    def start(self) -> None:
        self.starts += 1
        self.started_at = time.monotonic()
        self.log.touch(mode=0o600)
        with self.log.open("a") as log:
            try:
                self._child = subprocess.Popen(
                    self.program.command,
                    env=self.program.env,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    # Ctrl-C must reach only the supervisor, which stops things in order.
                    start_new_session=True,
                    umask=0o077,
                )
            except OSError as error:
                print(error, file=log)
                self.exits += 1
            else:
                self.pid = self._child.pid

    def has_exited(self) -> bool:
        return self._child is not None and self._child.poll() is not None

    def terminate(self) -> None:
        if self._child:
            self._child.terminate()
            # A process that a test has frozen would never see the request.
            self._child.send_signal(signal.SIGCONT)

    def end(self, grace: float = 0) -> None:
        """Kill whatever is left of the group after `grace` seconds, and wait until it is gone."""
        if not self._child:
            return
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(max(grace, 0))
        group = self._child.pid
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(group, signal.SIGKILL)
        self._child.wait()
        # An orphaned worker holds the listening socket until it has really died.
        deadline = time.monotonic() + 5
        while _has_members(group) and time.monotonic() < deadline:
            time.sleep(0.02)
        self._child = None
        self.exits += 1

    def log_tail(self) -> str:
        with self.log.open("rb") as log:
            log.seek(max(0, self.log.stat().st_size - 4000))
            return "\n".join(log.read().decode(errors="replace").splitlines()[-20:])


def _has_members(group: int) -> bool:
    for pid in psutil.pids():
        with contextlib.suppress(OSError, psutil.Error):
            if os.getpgid(pid) == group and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                return True
    return False
