"""The Redis client: for one server, or for whichever primary its Sentinels name."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import unquote, urlsplit

from redis.asyncio import Redis
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import Sentinel, SentinelConnectionPool
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from keytoll_chassis import jobs
from keytoll_chassis.errors import ConfigError

_SECONDS = 0.8  # so that an outage is a 503 within a second
_SENTINEL_SECONDS = 0.3  # so that a call outlasts one silent Sentinel
_SENTINEL_PORT = 26379
_FOLLOW_SECONDS = 1
_FORMS = (
    "redis://USER:PASSWORD@HOST:6379/0 or "
    "redis+sentinel://USER:PASSWORD@HOST:26379,HOST:26379/SERVICE/0?sentinel_password=PASSWORD"
)


def build(url: str) -> Redis:
    """Connects when it is first used. Raises ConfigError."""
    options: dict[str, Any] = {
        "socket_timeout": _SECONDS,
        "socket_connect_timeout": _SECONDS,
        "retry": Retry(NoBackoff(), 0),  # a script that is sent again would count twice
        "max_connections": 2000,
    }
    try:
        if url.partition("://")[0].lower().endswith("+sentinel"):
            client = _through_sentinels(url, options)
        else:
            client = Redis.from_url(url, **options)
        # An unknown option fails only here.
        client.connection_pool.make_connection()  # type: ignore[no-untyped-call]
    except (ValueError, TypeError, RedisError):
        # The library's own text may quote the password.
        raise ConfigError(
            f"KEYTOLL_REDIS_URL cannot be used. Check its options, and write it as {_FORMS}."
        ) from None
    return client


@asynccontextmanager
async def running(client: Redis) -> AsyncIterator[Redis]:
    """Follows a failover, and closes the client on the way out."""
    pool = client.connection_pool
    async with client:
        if not isinstance(pool, SentinelConnectionPool):
            yield client
            return
        # Otherwise only a broken connection asks again, and a deposed primary breaks none: it
        # takes writes, which are then lost, until a Sentinel demotes it.
        follow = jobs.every(_FOLLOW_SECONDS, pool.get_master_address, "follow Redis's primary")
        async with pool.sentinel_manager, jobs.running(follow):
            yield client


def _through_sentinels(url: str, options: dict[str, Any]) -> Redis:
    scheme, _, rest = url.partition("://")
    rest, _, query = rest.partition("?")
    authority, _, path = rest.partition("/")
    credentials, at, hosts = authority.rpartition("@")
    service, _, database = path.rstrip("/").partition("/")
    if not service:
        raise ValueError("no service name")
    # All but the hosts and the service is an ordinary Redis address.
    plain = f"redis://{credentials}{at}/{int(database or 0)}?{query}"
    options = {**options, **parse_url(plain), "ssl": scheme.lower().startswith("rediss")}
    for_sentinels = {
        **{name: value for name, value in options.items() if name.startswith("ssl")},
        "username": options.pop("sentinel_username", None),
        "password": options.pop("sentinel_password", None),
        "socket_timeout": _SENTINEL_SECONDS,
        "socket_connect_timeout": _SENTINEL_SECONDS,
    }
    sentinels = Sentinel(map(_address, hosts.split(",")), sentinel_kwargs=for_sentinels)
    primary: Redis = sentinels.master_for(unquote(service), **options)
    return primary


def _address(host: str) -> tuple[str, int]:
    parts = urlsplit(f"//{host.strip()}")
    if not parts.hostname:
        raise ValueError("no host")
    return parts.hostname, parts.port or _SENTINEL_PORT
