"""A pytest plugin for the tests that need no server: `--quick` runs only those.

They are the tests in tests/unit. In any run, one fails if it uses the network or starts a process.
"""

import sys
import threading
from pathlib import Path

import pytest

UNIT = Path(__file__).parent / "unit"

_NETWORK_EVENTS = {"socket.bind", "socket.connect", "socket.sendto"}
_PROCESS_EVENTS = {"os.fork", "os.posix_spawn", "os.system", "subprocess.Popen"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the tests that need no server")


def pytest_configure(config):
    config.pluginmanager.register(Guard(quick_run=config.getoption("quick")))


def pytest_ignore_collect(collection_path, config):
    """Before they are imported, which for the slow tests takes longer than the quick ones run."""
    wanted = UNIT.is_relative_to(collection_path) or collection_path.is_relative_to(UNIT)
    if config.getoption("quick") and not wanted:
        return True
    return None


class Guard:
    def __init__(self, quick_run):
        self._quick_run = quick_run
        self._active = False
        self._violations = []
        sys.addaudithook(self._audit)

    def _audit(self, event, arguments):
        if not self._active:
            return
        if event in _NETWORK_EVENTS:
            violation = f"{event} {arguments[1]}"
        elif event in _PROCESS_EVENTS:
            violation = event
        else:
            return
        # In a full run, the other threads are those of earlier tests' clients.
        if self._quick_run or threading.current_thread() is threading.main_thread():
            self._violations.append(violation)
            raise PermissionError(f"A quick test may not call {violation}")

    def _guarded(self, item):
        if not (self._quick_run or item.path.is_relative_to(UNIT)):
            return (yield)
        # The sandbox may be running already, and its clients connected.
        if "stack" in item.fixturenames:
            _fail("uses the fixture `stack`")
        self._active, self._violations = True, []
        try:
            return (yield)
        finally:
            self._active = False
            # Also when the test caught the error, as a client that retries would.
            if self._violations:
                _fail(f"called {self._violations[0]}")

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_setup(self, item):
        return (yield from self._guarded(item))

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        return (yield from self._guarded(item))


def _fail(what):
    pytest.fail(f"A quick test needs no server, but this one {what}. Move it to the slow tests.")
