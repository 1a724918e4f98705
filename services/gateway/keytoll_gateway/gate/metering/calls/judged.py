"""A call in a format that the gate reads: its whole body is judged before it is admitted."""

import asyncio
from collections.abc import Callable
from functools import partial

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.admission import cors
from keytoll_gateway.gate.admission.refusals import as_problem
from keytoll_gateway.gate.metering import request_body
from keytoll_gateway.gate.metering.answers.reader import AnswerReader
from keytoll_gateway.gate.metering.calls.base import MeteredCall, Pricing
from keytoll_gateway.gate.proxy.exchange import too_many_calls

BYTES_PER_SHARE = 256 * 1024
_MAX_BYTES_BEFORE_THE_KEY = 16 * 1024
# With these a client could have the answer compressed, or cut short of its usage.
_SHAPE_THE_ANSWER = (b"accept-encoding", b"range", b"if-range")


class JudgedCall(MeteredCall[Pricing]):
    reader: AnswerReader | None = None  # of a 2xx whose body bears on the charge
    _key_check: asyncio.Task[None] | None = None
    _key_is_live = False
    _body_shares = 0

    def judge(self, body: bytes) -> None:
        """Sets the `route` that the call is admitted on, or raises the Problem that refuses it."""
        raise NotImplementedError

    def start(self) -> None:
        request = self.request
        if cors.is_preflight(self.method, request.fields):
            self.admit()
        elif request.chunked or request.length > _MAX_BYTES_BEFORE_THE_KEY:
            self._check_key(then=self._collect)
        else:
            self._collect()

    def _collect(self) -> None:
        config = self.meters.config
        seconds = self.upstream.pool.settings.read_seconds
        self.connection.collect_body(config.gate.metered_body_bytes, seconds, self._on_body)

    def _on_body(self, body: bytes) -> None:
        try:
            request_body.check_headers(self.request.headers)
            self.judge(body)
        except Exception as error:
            # A caller with no key hears only of that, and nothing of what is sold.
            self._check_key(then=partial(self.fail, as_problem(error)))
            return
        if self.request.length or self.request.chunked:
            self.body = body
            self._set_headers()
        self.admit()

    def _set_headers(self) -> None:
        request = self.request
        headers = [header for header in request.headers if header[0] not in _SHAPE_THE_ANSWER]
        types = [value for name, value in headers if name == b"content-type"]
        if len(types) != 1 or not types[0].lower().startswith(b"application/json"):
            # curl calls JSON a form, and a server that believed it would read other values.
            headers = [header for header in headers if header[0] != b"content-type"]
            headers.append((b"content-type", b"application/json"))
        request.headers = [*headers, (b"accept-encoding", b"identity")]

    def _check_key(self, then: Callable[[], None]) -> None:
        if self._key_is_live:
            then()
        else:
            self._key_check = asyncio.create_task(self._identify(then))

    async def _identify(self, then: Callable[[], None]) -> None:
        context = self.context
        try:
            key = context.clients.presented_key(self.request.headers, self.query)
            holder = await context.admission.identify(key, self.client_address) if key else None
            if holder is None or not holder.live:
                raise Problem(ErrorCode.AUTHENTICATION_REQUIRED)
            self._key_is_live = True
            if not self.ended:
                then()
        except Exception as error:
            self.fail(as_problem(error))

    def proceed(self) -> None:
        if self.admitted and self.body:
            while self._body_shares < len(self.body) // BYTES_PER_SHARE:
                if not self.meters.bodies.take(self.admitted.account_id):
                    self.fail(too_many_calls())
                    return
                self._body_shares += 1
        super().proceed()
        if self.body:
            self.body = b""  # the exchange has it now, and a stream may last long

    def read_body(self, data: bytes, last: bool) -> bytes:
        if self._body_shares:
            self._free_body_shares()
        if self.reader:
            data = self.reader.feed(data)
        return data + self.finish_reading() if last else data

    def finish_reading(self) -> bytes:
        reader, self.reader = self.reader, None
        return reader.finish() if reader else b""

    def head_may_wait(self) -> bool:
        return self.reader is not None and not self.reader.is_event_stream

    def _free_body_shares(self) -> None:
        while self._body_shares and self.admitted:
            self._body_shares -= 1
            self.meters.bodies.release(self.admitted.account_id)

    def finish(self) -> None:
        self._free_body_shares()
        super().finish()
