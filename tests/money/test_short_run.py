"""The histories that once failed, and a few drawn ones. `scripts/money` runs more."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.timeout(480)
def test_the_stack_does_what_the_model_says(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    done = subprocess.run(
        [sys.executable, "-m", "tests.money", "--regressions", "--histories=3", "--shrink=0"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
