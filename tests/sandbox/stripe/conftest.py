import pytest

from tests.sandbox.stripe.stand_in import StandIn


@pytest.fixture(scope="session")
def running_stand_in(tmp_path_factory):
    stand_in = StandIn(tmp_path_factory.mktemp("stripe"))
    try:
        stand_in.start()
        yield stand_in
    finally:
        stand_in.kill()


@pytest.fixture
def box(running_stand_in):
    yield running_stand_in
    running_stand_in.control("DELETE", "fault")
    running_stand_in.control("DELETE", "rate-limit")
    running_stand_in.control("PUT", "webhooks", mode="normal")
    running_stand_in.control("PUT", "account", managed_payments=True, raw_card_numbers=False)


@pytest.fixture
def v1(box):
    return box.v1
