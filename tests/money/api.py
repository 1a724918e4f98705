"""The seller's API: an echo, and jobs that state whatever cost they are told to."""

import asyncio
import uuid
from contextlib import asynccontextmanager, contextmanager

from aiohttp import web


class SlowJob:
    def __init__(self):
        self.name = uuid.uuid4().hex
        self.begun = asyncio.get_running_loop().create_future()
        self.may_end = asyncio.Event()


class Api:
    def __init__(self):
        self._slow = {}

    @contextmanager
    def slow_job(self):
        """The job of this name is not answered until the block ends."""
        job = SlowJob()
        self._slow[job.name] = job
        try:
            yield job
        finally:
            self._slow.pop(job.name).may_end.set()

    async def echo(self, request):
        return web.json_response({"headers": dict(request.headers)})

    async def job(self, request):
        if slow := self._slow.get(request.query["name"]):
            slow.begun.set_result(None)
            await slow.may_end.wait()
        stated = request.query["state"]
        if stated == "error":
            return web.json_response({}, status=500, headers={"X-Keytoll-Cost": "5"})
        headers = {} if stated == "nothing" else {"X-Keytoll-Cost": stated}
        return web.json_response({"budget": request.headers["X-Keytoll-Budget"]}, headers=headers)


@asynccontextmanager
async def serving(listener):
    api, app = Api(), web.Application()
    app.add_routes([web.get("/v1/echo", api.echo), web.post("/v1/jobs", api.job)])
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield api
    finally:
        await runner.cleanup()
