"""Calling Stripe: within the caller's deadline, retried under one idempotency key, and paced."""

import asyncio
import random
import re
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

import stripe
from prometheus_client import Counter

from keytoll_chassis import context
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_contracts.errors import ErrorCode

T = TypeVar("T")
Obj = TypeVar("Obj", bound=stripe.StripeObject)
Options = stripe.RequestOptions

PAGE = 100
_TRY_SECONDS = 20
_PAUSES = (0.1, 0.3, 0.9)
_CALLS = Counter("keytoll_stripe_calls", "Calls to Stripe, by how they ended.", ["outcome"])
_interval: ContextVar[float] = ContextVar("interval", default=0)


class StripeDown(Unavailable):
    """Unless `answered`, Stripe may be working on the call still."""

    def __init__(self, cause: str, answered: bool) -> None:
        super().__init__(f"Stripe: {cause}")
        self.answered = answered


class Misconfigured(Unavailable):
    """The seller's key or Stripe account lacks something. The text says what to do."""


class Declined(Refused):
    def __init__(self, message: str | None = None, needs_holder: bool = False) -> None:
        super().__init__(ErrorCode.CARD_DECLINED, message)
        self.needs_holder = needs_holder


class Rejected(Exception):
    """Stripe understood the call and will not do it."""

    def __init__(self, error: stripe.InvalidRequestError) -> None:
        super().__init__(f"Stripe refused: {error.user_message}")
        self.code = error.code or ""
        self.param = error.param
        self.missing = error.code == "resource_missing" or error.http_status == 404


class Connection:
    def __init__(self, client: stripe.StripeClient) -> None:
        self.v1 = client.v1
        self._next_turn = 0.0

    @classmethod
    @asynccontextmanager
    async def open(cls, settings: Settings) -> AsyncIterator["Connection"]:
        key = settings.require("stripe_secret_key")
        http = stripe.HTTPXClient(timeout=_TRY_SECONDS)
        url = settings.stripe_api_url.rstrip("/")
        try:
            # The SDK's own retries know no deadline and leave out a plain 429.
            yield cls(
                stripe.StripeClient(
                    key, http_client=http, max_network_retries=0, base_addresses={"api": url}
                )
            )
        finally:
            await http.close_async()  # type: ignore[no-untyped-call]

    @contextmanager
    def paced(self, per_second: float) -> Iterator[None]:
        """Bulk work shares this rate, which leaves the rest of Stripe's limit to customers."""
        token = _interval.set(1 / per_second)
        try:
            yield
        finally:
            _interval.reset(token)

    async def call(self, call: Callable[[], Awaitable[T]]) -> T:
        """For a call that is safe to repeat with no idempotency key: a read or a deletion."""
        for pause in (*_PAUSES, None):
            await self._keep_pace()
            try:
                return await self._try(call)
            except StripeDown as down:
                left = context.seconds_left()
                if (
                    pause is None
                    or not _is_transient(down)
                    or (left is not None and left < 2 * pause)
                ):
                    raise
                await asyncio.sleep(random.uniform(pause, 1.5 * pause))
        raise AssertionError("The last try returns or raises.")

    async def write(self, call: Callable[[Options], Awaitable[T]], key: str | None = None) -> T:
        options: Options = {"idempotency_key": f"keytoll-{key or uuid.uuid4()}"}
        return await self.call(lambda: call(options))

    async def read_all(self, call: Callable[[], Awaitable[stripe.ListObject[Obj]]]) -> list[Obj]:
        page = await self.call(call)
        found = list(page.data)
        while page.has_more:
            page = await self.call(page.next_page_async)
            found += page.data
        return found

    async def _keep_pace(self) -> None:
        interval = _interval.get()
        if interval:
            now = time.monotonic()
            turn = max(now, self._next_turn)
            self._next_turn = turn + interval
            await asyncio.sleep(turn - now)

    @staticmethod
    async def _try(call: Callable[[], Awaitable[T]]) -> T:
        context.check_deadline()
        left = context.seconds_left()
        outcome = "refused"
        try:
            # Half of what is left, so that a call that hangs leaves time for another try.
            async with asyncio.timeout(None if left is None else min(left, max(left / 2, 2))):
                result = await call()
            outcome = "ok"
            return result
        except stripe.CardError as error:
            raise Declined(needs_holder=_needs_holder(error)) from error
        except stripe.InvalidRequestError as error:
            raise Rejected(error) from error
        except (TimeoutError, stripe.APIConnectionError) as error:
            outcome = "unanswered"
            raise StripeDown("no answer.", answered=False) from error
        except stripe.AuthenticationError:
            # Stripe's text is left out, here and below, as it quotes a part of the key.
            raise Misconfigured("Stripe: KEYTOLL_STRIPE_SECRET_KEY is wrong.") from None
        except stripe.PermissionError as error:
            lacking = ", ".join(re.findall(r"\brak_\w+", error.user_message or ""))
            raise Misconfigured(
                f"Stripe: KEYTOLL_STRIPE_SECRET_KEY lacks the permission {lacking or 'for a call'}."
                " Grant it to the restricted key in Stripe's dashboard."
            ) from None
        except stripe.StripeError as error:
            outcome = "failed"
            # These come before Stripe looks at the key, or while its first call still runs.
            undecided = error.http_status in (409, 429, 502, 503, 504)
            cause = f"{error.http_status} {error.user_message}"
            raise StripeDown(cause, answered=not undecided) from error
        finally:
            _CALLS.labels(outcome).inc()


def _needs_holder(error: stripe.CardError) -> bool:
    codes = (error.code or "", getattr(error.error, "decline_code", None) or "")
    return "authentication_required" in codes or codes[0].endswith("_requires_action")


def _is_transient(down: StripeDown) -> bool:
    error = down.__cause__
    if not isinstance(error, stripe.StripeError) or error.http_status is None:
        return True
    if (error.headers or {}).get("stripe-should-retry") == "false":
        return False
    return error.http_status in (409, 429) or error.http_status >= 500
