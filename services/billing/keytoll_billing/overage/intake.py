"""Waiting for usage that is still on its way, so that a bill includes the latest calls."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

import structlog

from keytoll_billing.single_flight import SingleFlight
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.billing import CatchUpUsage
from keytoll_contracts.gateway import ReportUsage

log = structlog.get_logger()

_TIMEOUT_SECONDS = 2


class UsageIntake:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._storing: set[asyncio.Event] = set()
        self._flight = SingleFlight()

    @contextmanager
    def storing(self) -> Iterator[None]:
        done = asyncio.Event()
        self._storing.add(done)
        try:
            yield
        finally:
            self._storing.discard(done)
            done.set()

    async def stored(self) -> None:
        """Waits for the reports that this process has in hand."""
        for done in list(self._storing):
            await done.wait()

    async def catch_up(self) -> None:
        """Callers who wait together share one round, as all renew on the 1st."""
        await self._flight.run(self._ask)

    async def _ask(self) -> None:
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                await self._bus.request(ReportUsage())
                await self._bus.request(CatchUpUsage())
        except (Refused, TimeoutError) as error:
            log.warning("the latest usage is left for the next bill", error=repr(error))
