"""The gate's Lua scripts. Each is one atomic step in Redis."""

import asyncio
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import structlog
from pydantic_core import to_json
from redis.asyncio import Redis
from redis.commands.core import AsyncScript
from redis.exceptions import NoScriptError, RedisError

from keytoll_chassis.errors import Unavailable
from keytoll_gateway.gate.state import periods

log = structlog.get_logger()

TIMEOUT_SECONDS = 0.9


class Scripts:
    def __init__(self, redis: Redis, now_ms: Callable[[], int] = periods.now_ms) -> None:
        self.now_ms = now_ms
        self._pool: Any = redis.connection_pool
        self._failing = False
        sources = {
            file.name.removesuffix(".lua"): file.read_text()
            for file in (files("keytoll_gateway.gate.state") / "lua").iterdir()
        }
        shared = sources.pop("account")
        self._scripts = {
            name: redis.register_script(shared + source) for name, source in sources.items()
        }

    async def run(self, name: str, argument: object) -> Any:
        """Raises Unavailable. The script may have run all the same."""
        now = self.now_ms()
        today = now // periods.DAY_MS
        arguments = (now, today, periods.month_of(today), to_json(argument))
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                reply = await self._evaluate(self._scripts[name], arguments)
        except (RedisError, OSError) as error:
            if not self._failing:
                log.warning("Redis is failing", script=name, error=repr(error))
            self._failing = True
            raise Unavailable(f"Redis did not run {name}: {error!r}") from None
        self._failing = False
        return reply

    async def _evaluate(self, script: AsyncScript, arguments: tuple[int, int, int, bytes]) -> Any:
        """On a bare connection: the client's retries, timers and tasks cost more than the call."""
        connection = await self._pool.get_connection()
        patience, connection.socket_timeout = connection.socket_timeout, None
        try:
            await connection.send_command("EVALSHA", script.sha, 0, *arguments)
            return await connection.read_response()
        except NoScriptError:
            return await script(args=arguments)  # which loads it
        finally:
            connection.socket_timeout = patience
            await self._pool.release(connection)
