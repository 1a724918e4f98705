"""Each message has one handler, which returns that message's reply."""

import importlib
import pkgutil

import pytest

from keytoll_chassis.messaging.handlers import collect, handler
from keytoll_contracts.accounts import Identify
from keytoll_contracts.base import Done


def test_a_handler_that_returns_another_reply_is_refused():
    async def identify(app: object, request: Identify) -> Done:
        return Done()

    with pytest.raises(TypeError, match="must return Identity"):
        handler(identify)


@pytest.mark.parametrize("service", ["accounts", "billing", "gateway", "notifier"])
def test_every_message_of_a_service_has_a_handler(service):
    package = importlib.import_module(f"keytoll_{service}")
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    assert collect(service, *(importlib.import_module(module.name) for module in found))
