"""Hiding how long an answer took to work out."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


@asynccontextmanager
async def padded(floor_seconds: float) -> AsyncIterator[None]:
    """Ends on a whole multiple of the floor, so that a slow run tells little more than a quick."""
    started = time.monotonic()
    try:
        yield
    finally:
        if floor_seconds:
            await asyncio.sleep(floor_seconds - (time.monotonic() - started) % floor_seconds)
