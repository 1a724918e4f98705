"""Work that many ask for at once, and that one fresh run does for all of them."""

import asyncio
import time
from collections.abc import Awaitable, Callable


class SingleFlight:
    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._last_began = 0.0

    async def run(self, work: Callable[[], Awaitable[object]]) -> None:
        """Returns once a run has succeeded that began after this call."""
        asked = time.monotonic()
        async with self._lock:
            if self._last_began <= asked:
                began = time.monotonic()
                await work()
                self._last_began = began
