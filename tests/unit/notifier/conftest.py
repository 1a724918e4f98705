from tests.notifier.conftest import configure, connect  # noqa: F401
