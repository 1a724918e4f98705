"""The gateway's half of Idempotency-Key: naming a request, and one try of it at a time.

The service that makes the change records its outcome, in the same transaction.
"""

import json
import re
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from redis.exceptions import LockNotOwnedError
from starlette.requests import Request

from keytoll_chassis import jobs
from keytoll_chassis.sealing import Peppers
from keytoll_chassis.storage.redis import FAILURES, Client
from keytoll_contracts.base import Idempotency
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem

HEADER = "Idempotency-Key"
UNGUESSABLE_LENGTH = 20
_LOCK_SECONDS = 3  # how long a dead process keeps a retry waiting


async def identify(
    request: Request, peppers: Peppers, caller: str, anonymous: bool = False
) -> Idempotency | None:
    if (key := request.headers.get(HEADER)) is None:
        return None
    if len(key) >= 2 and key[0] == key[-1] == '"':  # the IETF draft quotes it
        key = key[1:-1]
    if not re.fullmatch(r"[ -~]{1,255}", key):
        raise Problem(
            ErrorCode.VALIDATION_ERROR, f"{HEADER}: Use 1 to 255 ASCII characters.", HEADER
        )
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
async def one_at_a_time(redis: Client, idempotency: Idempotency) -> AsyncIterator[None]:
    name, fingerprint = f"running:{idempotency.ids[-1]}", idempotency.fingerprints[-1].encode()
    if await redis.get(f"used:{idempotency.ids[-1]}") not in (None, fingerprint):
        raise Problem(ErrorCode.IDEMPOTENCY_KEY_REUSED)
    # The token begins with the fingerprint, so that a rival can tell a retry from a reuse.
    token = fingerprint + b" " + secrets.token_hex(8).encode()
    lock = redis.lock(name, timeout=_LOCK_SECONDS, blocking=False, thread_local=False)
    if not await lock.acquire(token=token):
        holder = await redis.get(name)
        if holder is None or holder.split()[0] == fingerprint:
            raise Problem(ErrorCode.REQUEST_IN_PROGRESS)
        raise Problem(ErrorCode.IDEMPOTENCY_KEY_REUSED)

    async def extend() -> None:
        with suppress(LockNotOwnedError):  # it lapsed during a stall, and a retry now holds it
            await lock.reacquire()

    try:
        async with jobs.running(jobs.every(_LOCK_SECONDS / 3, extend, "keep an Idempotency-Key")):
            yield
    finally:
        with suppress(*FAILURES):
            await lock.release()


async def note_used(redis: Client, idempotency: Idempotency, seconds: float) -> None:
    """A service knows only its own outcomes, and would miss a reuse on another's route."""
    with suppress(*FAILURES):
        name, fingerprint = f"used:{idempotency.ids[-1]}", idempotency.fingerprints[-1]
        await redis.set(name, fingerprint, px=round(seconds * 1000))
