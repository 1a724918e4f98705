"""What a contributor relies on: the workflow, the quick tests' guard, and `--version`."""

import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import yaml
from typer.testing import CliRunner

from keytoll_ops.cli import app
from tests.programs import program

ROOT = Path(__file__).parents[1]
UNIT_TESTS = """
import contextlib, socket, subprocess, threading
import pytest

def listen():
    with contextlib.suppress(OSError), socket.socket() as server:
        server.bind(("127.0.0.1", 0))

@pytest.fixture
def server():
    listen()

@pytest.fixture
def stack():
    pass

def test_pure(): pass
def test_listens(): listen()
def test_fixture(server): pass
def test_stack(stack): pass
def test_process(): subprocess.run(["true"])
def test_thread():
    thread = threading.Thread(target=listen)
    thread.start()
    thread.join()
"""


def test_the_workflow_passes_actionlint_and_runs_the_tests():
    workflow = ROOT / ".github/workflows/test.yml"
    done = subprocess.run([program("actionlint"), workflow], capture_output=True, text=True)
    steps = yaml.safe_load(workflow.read_text())["jobs"]["test"]["steps"]

    assert done.returncode == 0, done.stdout + done.stderr
    assert steps[-1]["run"].startswith("scripts/test")


def test_quick_runs_only_unit_tests_and_fails_those_that_need_a_server(tmp_path):
    (tmp_path / "unit").mkdir()
    (tmp_path / "unit/test_unit.py").write_text(UNIT_TESTS)
    (tmp_path / "test_slow.py").write_text("raise ImportError")
    shutil.copy(ROOT / "tests/quick.py", tmp_path / "conftest.py")
    with (tmp_path / "conftest.py").open("a") as plugin:
        plugin.write("ELSEWHERE = []\n")

    command = [sys.executable, "-m", "pytest", "--quick", "--disable-plugin-autoload", "-q"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert "3 failed, 1 passed, 2 errors" in done.stdout, done.stdout


def test_the_version_is_the_installed_one():
    done = CliRunner().invoke(app, ["--version"])

    assert (done.exit_code, done.output) == (0, f"keytoll {metadata.version('keytoll')}\n")
