"""The gate's Lua scripts. Each is one atomic step in Redis, on the keys that it declares."""

import asyncio
import hashlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import cache
from importlib.resources import files
from typing import Any, Literal, NamedTuple, TypeVar

import structlog
from redis.asyncio import Redis
from redis.exceptions import NoScriptError

from keytoll_chassis.errors import Unavailable
from keytoll_chassis.storage.redis import FAILURES, Client, FastCommands, is_cluster
from keytoll_gateway.gate.state import periods
from keytoll_gateway.gate.state.keyspace import Keyspace, Shard
from keytoll_gateway.gate.state.layouts import with_definitions

log = structlog.get_logger()

T = TypeVar("T")
TIMEOUT_SECONDS = 0.9

Name = Literal[
    "calls",
    "charge_usage",
    "claim_refresh",
    "claim_reports",
    "confirm_report",
    "count_unknown",
    "read_accounts",
    "read_digests",
    "read_keys",
    "write_digests",
    "write_grants",
    "format_1/confirm_report",
    "format_1/delete_accounts",
    "format_1/exchange",
    "format_1/watch",
    "format_1/write_grants",
]
# The files of lua/shared that a script needs before its own, after clock.lua.
_CHARGING = ("account", "credits", "holds", "charging")
_SHARED: dict[Name, tuple[str, ...]] = {
    "calls": (*_CHARGING, "refunds"),
    "charge_usage": _CHARGING,
    "claim_reports": ("account",),
    "confirm_report": ("account",),
    "read_accounts": _CHARGING,
    "write_grants": _CHARGING,
    "format_1/exchange": _CHARGING,
}


class Step(NamedTuple):
    script: Name
    keys: Sequence[bytes]
    arguments: Sequence[bytes | str | int] = ()


class Scripts:
    """Every method raises Unavailable. The script may have run all the same."""

    def __init__(self, redis: Client) -> None:
        self.redis = redis
        self._commands = FastCommands(redis)
        self.keyspace = Keyspace(is_cluster(redis))
        self.has_format_1 = False  # see format_1.py
        self._failing = False

    async def run(self, step: Step) -> Any:
        return await self.in_time(step.script, self._evaluate(step))

    async def run_in_transaction(self, steps: Sequence[Step]) -> list[Any]:
        """On one server only."""
        return await self.in_time("a transaction", self._evaluate_together(steps))

    async def in_time(self, what: str, command: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                reply = await command
        except FAILURES as error:
            if not self._failing:
                log.warning("Redis is failing", script=what, error=repr(error))
            self._failing = True
            raise Unavailable(f"Redis did not run {what}: {error!r}") from None
        self._failing = False
        return reply

    def _arguments(self, step: Step) -> tuple[bytes | str | int, ...]:
        now = periods.fake_clock() if periods.fake_clock else b""
        return (len(step.keys), *step.keys, now, *step.arguments)

    async def _evaluate(self, step: Step) -> Any:
        source, sha1 = _load(step.script)
        try:
            return await self._commands.execute(("EVALSHA", sha1, *self._arguments(step)))
        except NoScriptError:
            # Not SCRIPT LOAD, which in a Cluster fails while any primary is down.
            return await self._commands.execute(("EVAL", source, *self._arguments(step)))

    async def _evaluate_together(self, steps: Sequence[Step]) -> list[Any]:
        assert isinstance(self.redis, Redis)
        # Whole, since the other steps would still run after one that Redis had forgotten.
        transaction = self.redis.pipeline(transaction=True)
        for step in steps:
            transaction.execute_command("EVAL", _load(step.script)[0], *self._arguments(step))
        return await transaction.execute()


async def in_every_shard(
    parts: Iterable[tuple[Shard, T]], work: Callable[[Shard, T], Awaitable[object]]
) -> None:
    """Does the parts of Keyspace.split. One shard's failure is raised once the others are done."""
    by_shard: dict[Shard, list[T]] = {}
    for shard, part in parts:
        by_shard.setdefault(shard, []).append(part)

    async def in_order(shard: Shard) -> None:
        for part in by_shard[shard]:
            await work(shard, part)

    for result in await asyncio.gather(*map(in_order, by_shard), return_exceptions=True):
        if result is not None:
            raise result


@cache
def _load(name: Name) -> tuple[bytes, str]:
    folder = files("keytoll_gateway.gate.state") / "lua"
    paths = ["shared/clock", *(f"shared/{part}" for part in _SHARED.get(name, ())), name]
    text = "".join(folder.joinpath(f"{path}.lua").read_text() for path in paths)
    source = with_definitions(text).encode()
    return source, hashlib.sha1(source, usedforsecurity=False).hexdigest()
