"""The Redis client: for one server, for whichever primary its Sentinels name, or for a Cluster."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

import hiredis
from redis.asyncio import Redis
from redis.asyncio.cluster import ClusterNode, RedisCluster
from redis.asyncio.connection import AbstractConnection, ConnectionPool, parse_url
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import Sentinel, SentinelConnectionPool
from redis.backoff import NoBackoff
from redis.exceptions import ReadOnlyError, RedisClusterException, RedisError

from keytoll_chassis import jobs
from keytoll_chassis.errors import ConfigError

Client = Redis | RedisCluster
# All that a command may raise. A timeout of asyncio's is an OSError.
FAILURES = (RedisError, RedisClusterException, OSError)

_SECONDS = 0.8  # so that an outage is a 503 within a second
_SENTINEL_SECONDS = 0.3  # so that a call outlasts one silent Sentinel
_PORT, _SENTINEL_PORT = 6379, 26379
_PROBE = "keytoll:probe"  # never exists
_FOLLOW_SECONDS = 1
_KEEP_SECONDS = 0.05
_FORMS = (
    "redis://USER:PASSWORD@HOST:6379/0, redis+cluster://USER:PASSWORD@HOST:6379,HOST:6379 or "
    "redis+sentinel://USER:PASSWORD@HOST:26379,HOST:26379/SERVICE/0?sentinel_password=PASSWORD"
)


def build(url: str) -> Client:
    """Connects when it is first used. Raises ConfigError."""
    options: dict[str, Any] = {
        "socket_timeout": _SECONDS,
        "socket_connect_timeout": _SECONDS,
        "retry": Retry(NoBackoff(), 0),  # a script that is sent again would count twice
        "max_connections": 2000,
    }
    try:
        scheme = url.partition("://")[0].lower()
        if scheme.endswith("+cluster"):
            return _cluster(url, options)
        if scheme.endswith("+sentinel"):
            client = _through_sentinels(url, options)
        else:
            client = Redis.from_url(url, **options)
        # An unknown option fails only here.
        client.connection_pool.make_connection()  # type: ignore[no-untyped-call]
    except (ValueError, TypeError, RedisError, RedisClusterException):
        # The library's own text may quote the password.
        raise ConfigError(
            f"KEYTOLL_REDIS_URL cannot be used. Check its options, and write it as {_FORMS}."
        ) from None
    return client


def is_cluster(client: Client) -> bool:
    return isinstance(client, RedisCluster)


class FastCommands:
    """As `execute_command`, for a caller that sends hundreds a second and has its own timeout.

    The pool, the timers and the encoding of each argument cost more than the rest of a command. So
    a connection is kept, but not for so long that the pool could not replace it after a failover.
    """

    def __init__(self, client: Client) -> None:
        self._client = client
        self._pool = None if isinstance(client, RedisCluster) else client.connection_pool
        self._kept: list[tuple[AbstractConnection, float]] = []  # each with when it is due back

    async def execute(self, command: tuple[bytes | str | int, ...]) -> Any:
        pool = self._pool
        if pool is None:
            return await self._client.execute_command(*command)  # it follows a slot that moves
        connection, due_at = await self._take(pool)
        try:
            packed = hiredis.pack_command(command)  # type: ignore[arg-type]
            await connection.send_packed_command(packed, check_health=False)
            reply = await connection.read_response()
        except BaseException:
            await _give_back(pool, connection)
            raise
        self._kept.append((connection, due_at))
        return reply

    async def _take(self, pool: ConnectionPool) -> tuple[AbstractConnection, float]:
        while self._kept:
            connection, due_at = self._kept.pop()
            if time.monotonic() < due_at:
                return connection, due_at
            await _give_back(pool, connection)
        connection = await pool.get_connection()  # type: ignore[no-untyped-call]
        connection.socket_timeout = None
        return connection, time.monotonic() + _KEEP_SECONDS


async def _give_back(pool: ConnectionPool, connection: AbstractConnection) -> None:
    connection.socket_timeout = pool.connection_kwargs["socket_timeout"]
    await pool.release(connection)


@asynccontextmanager
async def running(client: Client) -> AsyncIterator[Client]:
    """Follows a failover, and closes the client on the way out."""
    if isinstance(client, RedisCluster):
        # Not `async with`, which connects, and a service must start while Redis is down.
        try:
            yield client
        finally:
            await client.aclose()
        return
    pool = client.connection_pool
    async with client:
        if not isinstance(pool, SentinelConnectionPool):
            probe = partial(takes_writes, client)
            async with jobs.running(jobs.every(_FOLLOW_SECONDS, probe, "follow Redis's primary")):
                yield client
            return
        # Otherwise only a broken connection asks again, and a deposed primary breaks none: it
        # takes writes, which are then lost, until a Sentinel demotes it.
        follow = jobs.every(_FOLLOW_SECONDS, pool.get_master_address, "follow Redis's primary")
        async with pool.sentinel_manager, jobs.running(follow):
            yield client


async def takes_writes(client: Client) -> bool:
    """For a Cluster, whether any primary does: the others' accounts can still be served."""
    try:
        if isinstance(client, RedisCluster):
            states = await _ask_primaries(client, "CLUSTER INFO")
            return any(state["cluster_state"] == "ok" for state in states.values())
        try:
            await client.delete(_PROBE)
        except ReadOnlyError:
            # It was demoted, and its name may lead to the new primary by now. It keeps its
            # connections open, so only closing them makes the client look the name up again.
            await client.connection_pool.disconnect()
            return False
    except FAILURES:
        return False
    return True


async def info_of_primaries(client: Client, *sections: str) -> dict[str, dict[str, Any]]:
    """INFO, by address, of those that answer. Raises if none does. One server's address is ""."""
    if isinstance(client, RedisCluster):
        return await _ask_primaries(client, "INFO", *sections)
    return {"": await client.info(*sections)}


async def _ask_primaries(client: RedisCluster, *command: str) -> dict[str, Any]:
    await client.initialize()
    nodes = client.get_primaries()
    asked = [client.execute_command(*command, target_nodes=node) for node in nodes]
    replies = await asyncio.gather(*asked, return_exceptions=True)
    failures = [reply for reply in replies if isinstance(reply, BaseException)]
    if failures and len(failures) == len(nodes):
        raise failures[0]
    return {
        node.name: reply
        for node, reply in zip(nodes, replies, strict=True)
        if not isinstance(reply, BaseException)
    }


def _split(url: str, default_port: int) -> tuple[list[tuple[str, int]], str, dict[str, Any]]:
    """The hosts, the path, and the options that the rest gives as an ordinary Redis address."""
    scheme, _, rest = url.partition("://")
    rest, _, query = rest.partition("?")
    authority, _, path = rest.partition("/")
    credentials, at, hosts = authority.rpartition("@")
    options = dict(parse_url(f"redis://{credentials}{at}/?{query}"))
    options["ssl"] = scheme.lower().startswith("rediss")
    return [_address(host, default_port) for host in hosts.split(",")], path.rstrip("/"), options


def _cluster(url: str, options: dict[str, Any]) -> RedisCluster:
    hosts, path, given = _split(url, _PORT)
    return RedisCluster(
        startup_nodes=[ClusterNode(host, port) for host, port in hosts],
        # The names that were given may be all that is left once every node has a new address.
        dynamic_startup_nodes=False,
        require_full_coverage=False,
        **{**options, **given, "db": int(path or 0)},
    )


def _through_sentinels(url: str, options: dict[str, Any]) -> Redis:
    hosts, path, given = _split(url, _SENTINEL_PORT)
    service, _, database = path.partition("/")
    if not service:
        raise ValueError("no service name")
    options = {**options, "db": int(database or 0), **given}
    for_sentinels = {
        **{name: value for name, value in options.items() if name.startswith("ssl")},
        "username": options.pop("sentinel_username", None),
        "password": options.pop("sentinel_password", None),
        "socket_timeout": _SENTINEL_SECONDS,
        "socket_connect_timeout": _SENTINEL_SECONDS,
    }
    sentinels = Sentinel(hosts, sentinel_kwargs=for_sentinels)
    primary: Redis = sentinels.master_for(unquote(service), **options)
    return primary


def _address(host: str, default_port: int) -> tuple[str, int]:
    parts = urlsplit(f"//{host.strip()}")
    if not parts.hostname:
        raise ValueError("no host")
    return parts.hostname, parts.port or default_port
