import pytest

from tests.browsers import chromium, open_page  # noqa: F401
from tests.ops.commands import Keytoll


@pytest.fixture
def keytoll(stack, tmp_path):
    return Keytoll(stack.env, tmp_path)


@pytest.fixture
def quick_retries(stack, tmp_path):
    """Variables under which a command soon gives up on a service."""
    path = tmp_path / "quick_retries.toml"
    config = (stack.directory / "tests.toml").read_text()
    path.write_text(config.replace("request_seconds = 4", "request_seconds = 2"))
    return {"KEYTOLL_CONFIG": str(path)}
