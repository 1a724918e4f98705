"""Work that runs in the background for as long as a service does, and ending it."""

import asyncio
import contextvars
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any

import structlog

log = structlog.get_logger()

# Longer than any job takes to finish what it has in hand.
STOP_SECONDS = 12


def is_stopping() -> bool:
    """Whether this task has been cancelled, even if a library swallowed that."""
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


async def _end(*tasks: asyncio.Task[Any]) -> None:
    """Python 3.11's `wait_for`, which the drivers use, can lose a cancellation. So it repeats."""
    while True:
        pending = [task for task in tasks if task.cancel()]
        if not pending:
            return
        await asyncio.wait(pending, timeout=STOP_SECONDS)


async def until_stopped(work: Coroutine[Any, Any, object]) -> None:
    """Returns after SIGINT or SIGTERM, once `work` has cleaned up. Raises what `work` raises."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    task = asyncio.create_task(work)
    task.add_done_callback(lambda _: stop.set())
    await stop.wait()
    await _end(task)
    if not task.cancelled():
        task.result()
    log.info("stopped")


@asynccontextmanager
async def running(*work: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    # A new context, so that a job inherits no request's id, deadline or transaction.
    tasks = [asyncio.create_task(job, context=contextvars.Context()) for job in work]
    try:
        yield
    finally:
        await _end(*tasks)
        for task in tasks:
            if not task.cancelled() and task.exception():
                log.error("a job had died", exc_info=task.exception())


async def every(seconds: float, job: Callable[[], Awaitable[object]], name: str) -> None:
    """Pause, run, and again. A failure is logged once until the job works again."""
    failing = False
    while not is_stopping():
        await asyncio.sleep(seconds)
        try:
            await job()
        except Exception as error:
            if not failing:
                log.warning("job failed", job=name, error=repr(error))
            failing = True
        else:
            failing = False
