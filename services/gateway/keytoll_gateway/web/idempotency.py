"""The gateway's half of Idempotency-Key: naming a request, and one try of it at a time.

The service that makes the change records its outcome, in the same transaction.
"""

import json
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from redis.asyncio import Redis
from redis.exceptions import RedisError
from starlette.requests import Request

from keytoll_chassis import jobs
from keytoll_chassis.sealing import Peppers
from keytoll_contracts.base import Idempotency
from keytoll_gateway.errors.problems import Problem

HEADER = "Idempotency-Key"
UNGUESSABLE_LENGTH = 20
_LOCK_MS = 3000  # how long a dead process keeps a retry waiting


async def identify(
    request: Request, peppers: Peppers, caller: str, anonymous: bool = False
) -> Idempotency | None:
    if (key := request.headers.get(HEADER)) is None:
        return None
    if len(key) >= 2 and key[0] == key[-1] == '"':  # the IETF draft quotes it
        key = key[1:-1]
    if not re.fullmatch(r"[ -~]{1,255}", key):
        raise Problem("validation_error", f"{HEADER}: Use 1 to 255 ASCII characters.", HEADER)
    asked = [request.method, request.url.path, request.url.query, await _content(request)]
    unguessable = len(key) >= UNGUESSABLE_LENGTH
    scopes: list[object] = [caller]
    if anonymous and unguessable:
        # An agent's retry may come from another address. Knowing all this is proof enough.
        scopes.insert(0, asked)

    def digests(value: object) -> list[str]:
        return peppers.digests(json.dumps(value, sort_keys=True).encode())

    return Idempotency(
        ids=[digest for scope in scopes for digest in digests([scope, key])],
        fingerprints=digests(asked),
        unguessable=unguessable,
    )


async def _content(request: Request) -> object:
    """The body's meaning, whatever its spacing and order."""
    body = await request.body()
    try:
        return json.loads(body)
    except ValueError:
        return body.decode("latin-1")


@asynccontextmanager
async def one_at_a_time(redis: Redis, idempotency: Idempotency) -> AsyncIterator[None]:
    lock, fingerprint = f"running:{idempotency.ids[-1]}", idempotency.fingerprints[-1].encode()
    if await redis.get(f"used:{idempotency.ids[-1]}") not in (None, fingerprint):
        raise Problem("idempotency_key_reused")
    if running := await redis.set(lock, fingerprint, px=_LOCK_MS, nx=True, get=True):
        raise Problem("request_in_progress" if running == fingerprint else "idempotency_key_reused")

    async def extend() -> None:
        await redis.pexpire(lock, _LOCK_MS)

    try:
        async with jobs.running(jobs.every(_LOCK_MS / 3000, extend, "keep an Idempotency-Key")):
            yield
    finally:
        with suppress(RedisError):
            await redis.delete(lock)


async def note_used(redis: Redis, idempotency: Idempotency, seconds: float) -> None:
    """A service knows only its own outcomes, and would miss a reuse on another's route."""
    with suppress(RedisError):
        name, fingerprint = f"used:{idempotency.ids[-1]}", idempotency.fingerprints[-1]
        await redis.set(name, fingerprint, px=round(seconds * 1000))
