from contextlib import AsyncExitStack, aclosing

import pytest

from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_notifier.providers import provider_of


@pytest.fixture
async def connect():
    """Makes the provider that these settings name."""
    async with AsyncExitStack() as providers:

        async def connect(settings):
            return await providers.enter_async_context(aclosing(provider_of(Settings(**settings))))

        yield connect


@pytest.fixture(scope="session")
def configure():
    def configure(site=(), **tables):
        site = {"name": "Example API", "public_url": "https://api.example.com", **dict(site)}
        tiers = {"pro": {"price": "149", "title": "Pro Max"}, "tiny_plus": {"price": "9"}}
        return Config.model_validate({"site": site, "tiers": tiers, **tables})

    return configure
