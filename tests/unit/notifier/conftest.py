from tests.notifier.conftest import configure  # noqa: F401
