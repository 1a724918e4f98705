"""A pytest plugin for the tests that need no server: `--quick` runs only those.

They are the tests in tests/unit. In any run, one fails if it uses the network or starts a process.
"""

import sys
import threading
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
# Files that need no server, but are not in tests/unit yet.
ELSEWHERE = [
    "accounts/test_plan_rules.py",
    "billing/test_rules.py",
    "chaos/test_checker.py",
    "chassis/test_jobs.py",
    "chassis/test_idempotency.py",
    "chassis/test_unknown_fields.py",
    "chassis/test_values.py",
    "contracts/test_documents.py",
    "gate/test_routes.py",
    "notifier/test_settings.py",
    "notifier/test_templates.py",
    "ops/test_import_files.py",
    "ops/test_init.py",
    "ops/test_masking.py",
]
QUICK = [TESTS / name for name in ("unit", *ELSEWHERE)]

_NETWORK_EVENTS = {"socket.bind", "socket.connect", "socket.sendto"}
_PROCESS_EVENTS = {"os.fork", "os.posix_spawn", "os.system", "subprocess.Popen"}


def is_quick(path):
    return any(path.is_relative_to(quick) for quick in QUICK)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the tests that need no server")


def pytest_configure(config):
    gone = [name for name in ELSEWHERE if not (TESTS / name).exists()]
    if gone and config.getoption("quick"):
        raise pytest.UsageError(f"Take what has moved out of tests/quick.py: {', '.join(gone)}")
    config.pluginmanager.register(Guard(quick_run=config.getoption("quick")))


def pytest_ignore_collect(collection_path, config):
    """Before they are imported, which for the slow tests takes longer than the quick ones run."""
    leads_to_quick = any(quick.is_relative_to(collection_path) for quick in QUICK)
    if config.getoption("quick") and not (leads_to_quick or is_quick(collection_path)):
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
        if not (self._quick_run or item.path.is_relative_to(TESTS / "unit")):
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
