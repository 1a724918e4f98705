"""`/_sandbox/fault`: makes a stand-in fail or stall on demand."""

import asyncio
from collections.abc import Collection
from typing import Self

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, model_validator

from keytoll_sandbox.stand_in import parse


class Fault(BaseModel):
    model_config = ConfigDict(extra="forbid")

    status: int | None = Field(default=None, ge=400, le=599)
    name: str | None = None
    delay: float = Field(default=0, ge=0, le=600)
    count: int | None = Field(default=None, ge=1)
    to: str | None = None

    @model_validator(mode="after")
    def does_something(self) -> Self:
        if self.status is None and not self.delay:
            raise ValueError("give a status, a delay or both")
        return self


class Faults:
    def __init__(self, app: web.Application) -> None:
        self._fault: Fault | None = None
        app.router.add_put("/_sandbox/fault", self._begin)
        app.router.add_delete("/_sandbox/fault", self._end)

    async def apply(self, recipients: Collection[str] = ()) -> Fault | None:
        """Waits out the delay of the fault that matches this request, if any, and returns it."""
        fault = self._fault
        if fault is None or (fault.to and fault.to.lower() not in recipients):
            return None
        if fault.count is not None:
            fault.count -= 1
            if not fault.count:
                self._fault = None
        await asyncio.sleep(fault.delay)
        return fault

    async def _begin(self, request: web.Request) -> web.Response:
        self._fault = await parse(request, Fault)
        return web.json_response(self._fault.model_dump())

    async def _end(self, request: web.Request) -> web.Response:
        self._fault = None
        return web.json_response({})
