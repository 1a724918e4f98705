import gc
import os

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.quick"]
pytest.register_assert_rewrite("tests.billing.subscribers", "tests.customers", "tests.stack")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

# Imports make many objects and no garbage, so the default of 700 only slows the start.
gc.set_threshold(50_000)


def pytest_collection_modifyitems(items):
    """The longest test goes first, or one process would still run it when the others are done."""
    items.sort(key=lambda item: not item.nodeid.startswith("tests/money/"))


@pytest.fixture(scope="session")
def stack(tmp_path_factory):
    """One sandbox for each pytest process. Its tests run in turn, so one may break it a while."""
    from tests.stack import Stack

    if running := os.environ.get("KEYTOLL_TEST_SANDBOX"):
        yield Stack(running)
        return
    sandbox = Stack(tmp_path_factory.mktemp("sandbox"))
    try:
        sandbox.start()
        sandbox.watch_for_scans()
        yield sandbox
        assert sandbox.scans() == [], "These queries of the services have no index."
    finally:
        sandbox.stop()
