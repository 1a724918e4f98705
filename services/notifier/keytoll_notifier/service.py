"""The notifier, wired together."""

from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager

from keytoll_chassis.service import Chassis, Wiring
from keytoll_notifier import erasure, sending
from keytoll_notifier.composer import Composer
from keytoll_notifier.courier import Courier
from keytoll_notifier.mailings import Mailing, Mailings
from keytoll_notifier.outdated import LatestNotices, NoticeHistory
from keytoll_notifier.pace import NextTurn, Pace
from keytoll_notifier.providers import provider_of
from keytoll_notifier.rendering import Templates
from keytoll_notifier.sender import sender_of


@asynccontextmanager
async def wire(chassis: Chassis) -> AsyncIterator[Wiring]:
    config, store = chassis.config, chassis.store
    sender = sender_of(chassis.settings, config)
    composer = Composer(Templates(config), chassis.sealer, sender, config.site.support_email)
    mailings = Mailings(store.collection(Mailing), chassis.sealer)
    history = NoticeHistory(store.collection(LatestNotices))
    pace = Pace(store.collection(NextTurn), config.mail.per_second)
    async with aclosing(provider_of(chassis.settings)) as provider:
        courier = Courier(composer, mailings, store.leases, pace, provider, history)
        yield Wiring(courier, [erasure, sending], jobs=[pace.run])
