"""Keeps programs running, and leaves none behind."""

import contextlib
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Self

from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.supervisor import watchdog
from keytoll_sandbox.supervisor.process import Layer, Process, Program

POLL_SECONDS = 0.1
SECONDS_BETWEEN_STARTS = 1
STOP_SECONDS = 8
# Generous, because a container's image may have to be pulled first.
READY_SECONDS = 150
MAX_EXITS_WHILE_STARTING = 3


class Supervisor:
    """Restarts what dies, except while a file of its name is in `<directory>/hold`.

    One background thread starts every process, so that an interrupt in the main thread cannot
    land between a start and its bookkeeping.
    """

    def __init__(self, directory: Path) -> None:
        self.on_restart: Callable[[str], None] = lambda name: None
        self.logs = directory / "logs"
        self._hold = directory / "hold"
        self._processes: dict[str, Process] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="supervisor", daemon=True)

    def __enter__(self) -> Self:
        for folder in (self.logs, self._hold):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", watchdog.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        self._thread.join()
        try:
            for layer in Layer:
                self._stop([p for p in self._processes.values() if p.program.layer is layer])
        finally:
            self._watchdog.communicate()

    @property
    def pids(self) -> dict[str, int]:
        return {name: process.pid for name, process in self._processes.items() if process.pid}

    def start(self, program: Program) -> None:
        process = Process(program, self.logs / f"{program.name}.log")
        # Replaced, not changed, because the other thread iterates over it.
        self._processes = {**self._processes, program.name: process}

    def wait_until_ready(
        self,
        names: Iterable[str] | None = None,
        on_ready: Callable[[str], None] = lambda name: None,
    ) -> None:
        """Wait for the named programs, or for all of them."""
        waiting = [self._processes[name] for name in (self._processes if names is None else names)]
        deadline = time.monotonic() + READY_SECONDS
        while True:
            for process in list(waiting):
                if process.running and process.program.is_ready():
                    waiting.remove(process)
                    on_ready(process.program.name)
            if not waiting:
                return
            # Any of them, because what we wait for may itself be waiting for the broken one.
            for process in self._processes.values():
                if process.exits >= MAX_EXITS_WHILE_STARTING:
                    raise _failure(process, "keeps exiting")
            if time.monotonic() > deadline:
                raise _failure(waiting[0], f"was not ready after {READY_SECONDS} s")
            time.sleep(2 * POLL_SECONDS)

    def _watch(self) -> None:
        while not self._stopping.wait(POLL_SECONDS):
            for process in self._processes.values():
                # A full disk or a closed terminal must not end the supervision of the rest.
                with contextlib.suppress(OSError):
                    self._restart_if_dead(process)

    def _restart_if_dead(self, process: Process) -> None:
        name = process.program.name
        if process.has_exited():
            process.end()
            self._update_watchdog()
        if process.running or time.monotonic() < process.started_at + SECONDS_BETWEEN_STARTS:
            return
        is_restart = process.starts > 0
        if is_restart and (self._hold / name).exists():
            return
        process.start()
        self._update_watchdog()
        if is_restart:
            self.on_restart(name)

    def _stop(self, processes: list[Process]) -> None:
        for process in processes:
            process.terminate()
        deadline = time.monotonic() + STOP_SECONDS
        for process in processes:
            process.end(grace=deadline - time.monotonic())
            self._update_watchdog()

    def _update_watchdog(self) -> None:
        groups = " ".join(str(p.pid) for p in self._processes.values() if p.running)
        assert self._watchdog.stdin
        with contextlib.suppress(BrokenPipeError):
            self._watchdog.stdin.write(f"{groups}\n".encode())


def _failure(process: Process, what: str) -> SandboxError:
    return SandboxError(
        f"{process.program.name} {what}. The end of {process.log}:\n\n{process.log_tail()}"
    )
