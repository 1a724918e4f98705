"""The notifier, wired together."""

from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager

from keytoll_chassis.service import Chassis, Wiring
from keytoll_notifier.composing.composer import Composer
from keytoll_notifier.composing.rendering import Templates
from keytoll_notifier.composing.sender import sender_of
from keytoll_notifier.delivery import handlers
from keytoll_notifier.delivery.mailer import Mailer
from keytoll_notifier.delivery.records import (
    LatestNoticesRepository,
    MailingRepository,
)
from keytoll_notifier.providers import provider_of
from keytoll_notifier.rate_limit.limiter import RateLimiter
from keytoll_notifier.rate_limit.records import NextTurnRepository


@asynccontextmanager
async def wire(chassis: Chassis) -> AsyncIterator[Wiring]:
    config, store = chassis.config, chassis.store
    sender = sender_of(chassis.settings, config)
    composer = Composer(Templates(config), chassis.sealer, sender, config.site.support_email)
    mailings = MailingRepository(store, chassis.sealer)
    history = LatestNoticesRepository(store)
    limiter = RateLimiter(NextTurnRepository(store), config.mail.per_second)
    async with aclosing(provider_of(chassis.settings)) as provider:
        mailer = Mailer(composer, mailings, store.leases, limiter, provider, history)
        yield Wiring(mailer, [handlers], jobs=[limiter.run])
