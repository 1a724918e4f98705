import asyncio
import os
import signal
from contextlib import suppress

from keytoll_chassis import jobs


async def test_a_job_that_swallows_its_cancellation_still_stops():
    began, runs = asyncio.Event(), []

    async def job():
        runs.append(True)
        began.set()
        if len(runs) == 1:
            with suppress(asyncio.CancelledError):
                await asyncio.Event().wait()

    async with asyncio.timeout(5), jobs.running(jobs.every(0.001, job, "a test")):
        await began.wait()
    assert len(runs) == 1


async def test_work_that_loses_the_order_to_stop_gets_it_again(monkeypatch):
    monkeypatch.setattr(jobs, "STOP_SECONDS", 0.01)
    cleaned_up = []

    async def work():
        os.kill(os.getpid(), signal.SIGTERM)
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        try:
            await asyncio.Event().wait()
        finally:
            cleaned_up.append(True)

    await jobs.until_stopped(work())
    assert cleaned_up
