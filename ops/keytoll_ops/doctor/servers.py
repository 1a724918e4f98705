"""Whether MongoDB, Redis and RabbitMQ answer, and are set up as Keytoll's promises need."""

import asyncio
from typing import Any

import aio_pika
from aio_pika.abc import AbstractConnection
from aio_pika.exceptions import CONNECTION_EXCEPTIONS
from pymongo import AsyncMongoClient
from pymongo.errors import OperationFailure
from redis.exceptions import ResponseError

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.messaging.bus import CONNECT_SECONDS
from keytoll_chassis.storage import redis as redis_client
from keytoll_chassis.storage.mongo import supports_transactions
from keytoll_contracts import catalogue
from keytoll_ops import queues
from keytoll_ops.doctor.results import Finding, failed, ok, warning

_BACKLOG = 1000
_CLUSTER_SLOTS = 16384
_NEARLY_FULL = 0.8


async def mongodb(settings: Settings) -> list[Finding]:
    client: AsyncMongoClient[dict[str, Any]]
    url = settings.require("mongodb_url")
    async with AsyncMongoClient(url, timeoutMS=CONNECT_SECONDS * 1000) as client:
        try:
            hello = await client.admin.command("hello")
            if hello["isWritablePrimary"]:
                await client.list_database_names()  # `hello` needs no password
        except OperationFailure:
            fix = "Correct the user, the password and authSource in KEYTOLL_MONGODB_URL."
            return [failed("mongodb", "MongoDB refuses this user.", fix)]
    if not supports_transactions(hello):
        fix = "Start mongod with --replSet rs0, and run rs.initiate() once. One node is enough."
        return [failed("mongodb", "It is no replica set, so it has no transactions.", fix)]
    if not hello["isWritablePrimary"]:
        fix = "List every member in KEYTOLL_MONGODB_URL, and remove directConnection."
        return [failed("mongodb", "This member takes no writes.", fix)]
    return [ok("mongodb", f"The replica set {hello.get('setName', 'behind mongos')} takes writes.")]


async def redis(settings: Settings) -> list[Finding]:
    client = redis_client.build(settings.require("redis_url"))
    # INFO and not CONFIG GET, which hosted servers turn off.
    async with redis_client.running(client):
        primaries = await redis_client.info_of_primaries(client)
        findings = [each for name, info in primaries.items() for each in _redis_setup(name, info)]
        findings += await _redis_in_use(client, primaries)
    return findings or [ok("redis", "It keeps an append-only file, and evicts nothing.")]


async def _redis_in_use(
    client: redis_client.Client, primaries: dict[str, dict[str, Any]]
) -> list[Finding]:
    if redis_client.is_cluster(client):
        state = await client.cluster_info()  # type: ignore[union-attr]
        served = int(state["cluster_slots_ok"])
        if served < _CLUSTER_SLOTS:
            detail = f"{_CLUSTER_SLOTS - served} of the cluster's slots have no working primary."
            return [failed("redis", detail, "Start the missing node, or assign its slots.")]
    elif primaries[""].get("cluster_enabled"):
        fix = "Begin KEYTOLL_REDIS_URL with redis+cluster:// or rediss+cluster://."
        return [failed("redis", "It is a node of a Cluster.", fix)]
    try:
        await client.eval("return 1", 1, "gate:doctor")
    except ResponseError:
        fix = "Allow this user EVAL and EVALSHA, and the keys under gate:."
        return [failed("redis", "It refuses scripts, so the gate can decide no call.", fix)]
    return []


def _redis_setup(address: str, info: dict[str, Any]) -> list[Finding]:
    findings = []
    where = f"{address}: " if address else ""
    if info.get("role") != "master":
        fix = "Point KEYTOLL_REDIS_URL at the primary."
        findings.append(failed("redis", "It is a replica, and takes no writes.", fix))
    if (policy := info.get("maxmemory_policy")) != "noeviction":
        detail = f"Its eviction policy is {policy}, which can drop counters and revocations."
        findings.append(failed("redis", where + detail, "Set maxmemory-policy to noeviction."))
    if not info.get("aof_enabled"):
        detail = "It keeps no append-only file, so a restart loses its latest writes."
        findings.append(warning("redis", where + detail, "Set appendonly to yes."))
    max_memory = info.get("maxmemory", 0)  # 0 is no limit
    if max_memory and info["used_memory"] > max_memory * _NEARLY_FULL:
        detail = "Its memory is nearly full, and the gate refuses calls once it is."
        findings.append(warning("redis", where + detail, "Raise maxmemory."))
    return findings


async def rabbitmq(settings: Settings) -> list[Finding]:
    urls = settings.require_list("rabbitmq_url")
    findings, queues_checked = [], False
    for number, url in enumerate(urls, 1):
        try:
            connection = await aio_pika.connect(url, timeout=CONNECT_SECONDS)
        except (*CONNECTION_EXCEPTIONS, TimeoutError) as error:
            detail = f"Address {number} of {len(urls)} cannot be used ({type(error).__name__})."
            fix = "Start RabbitMQ, or correct KEYTOLL_RABBITMQ_URL and its password."
            findings.append(failed("rabbitmq", detail, fix))
            continue
        try:
            if not queues_checked:
                findings += await _queues(connection)
                queues_checked = True
        finally:
            await asyncio.wait_for(connection.close(), 1)
    return findings


async def _queues(connection: AbstractConnection) -> list[Finding]:
    findings = []
    for service in catalogue.SUBSCRIPTIONS:
        idle = []
        for queue, depth in (await queues.depths(connection, catalogue.queues_of(service))).items():
            if not depth.consumers:
                idle.append(queue)
            elif depth.messages > _BACKLOG:
                fix = f"Read the log of {service}, or run more replicas of it."
                findings.append(
                    warning("rabbitmq", f"{depth.messages} messages wait in {queue}.", fix)
                )
        if idle:
            fix = f"Run `keytoll serve {service}`, or read its log if it is running."
            findings.append(failed("rabbitmq", f"Nothing consumes {', '.join(idle)}.", fix))
    return findings or [ok("rabbitmq", "Every queue has a consumer.")]
