"""The benchmark's customers, one key each, and a stand-in for the services behind the gateway.

Those services run on other machines in a deployment. Here they would take the gate's processor,
so this answers for accounts from memory, and drops the usage reports once the broker has them.
"""

import asyncio
import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import aio_pika
import pymongo
from aio_pika.abc import AbstractIncomingMessage
from redis.asyncio import Redis

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts import catalogue
from keytoll_contracts.access import AccountGrant, Grants, KeyGrant
from keytoll_contracts.base import Envelope, Reply
from keytoll_contracts.gateway import UsageCounted
from keytoll_contracts.keys import FindGrants
from keytoll_gateway.gate.state import grant_cache
from keytoll_gateway.gate.state.scripts import Scripts

FEW, MANY = 1000, 100_000


def _key(number: int) -> bytes:
    return b"kt_%032d" % number  # as in calls.lua


class Customers:
    def __init__(self, settings: Settings) -> None:
        self.fruitless_requests = 0
        self._settings = settings
        self._config = settings.load_config()
        self._numbers = {settings.peppers.digest(_key(n)): n for n in range(MANY)}
        tier = self._config.tiers["measured"]
        self._account = AccountGrant(
            account_id="",
            version=1,
            tier="measured",
            status="active",
            subscribed=True,
            limits=tier.limits,
            entitlements=tier.entitlements,
            plans_digest=self._config.plans_digest,
        ).model_dump(mode="json")
        self._key = KeyGrant(
            key_id="", account_id="", version=1, digests=[], revoked=False
        ).model_dump(mode="json")

    def _grants(self, digests: list[str]) -> dict[str, list[dict[str, object]]]:
        keys, accounts = [], []
        for digest in filter(self._numbers.__contains__, digests):
            number = f"{self._numbers[digest]:024x}"
            owner = {"account_id": f"acct_{number}"}
            keys.append(self._key | owner | {"key_id": f"key_{number}", "digests": [digest]})
            accounts.append(self._account | owner)
        return {"keys": keys, "accounts": accounts}

    async def load(self) -> None:
        """Into the gate's Redis, and the first few into the baseline's MongoDB."""
        digests = list(self._numbers)
        async with Redis.from_url(self._settings.require("redis_url")) as redis:
            scripts = Scripts(redis)
            for start in range(0, MANY, FEW):
                grants = Grants.model_validate(self._grants(digests[start : start + FEW]))
                await grant_cache.write(scripts, grants, usage=[])
        with pymongo.MongoClient[dict[str, str]](self._settings.require("mongodb_url")) as mongo:
            mongo.baseline.keys.insert_many(
                {"_id": hashlib.sha256(_key(n)).hexdigest(), "account": str(n)} for n in range(FEW)
            )

    @contextmanager
    def served(self) -> Iterator[None]:
        stop = threading.Event()
        thread = threading.Thread(target=asyncio.run, args=[self._serve(stop)])
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    async def _serve(self, stop: threading.Event) -> None:
        url = self._settings.require("rabbitmq_url")
        bus = Bus([url], self._config.bus)

        async def find_grants(message: AbstractIncomingMessage) -> None:
            asked = Envelope.model_validate_json(message.body)
            grants = self._grants([digests[0] for digests in asked.data["keys"]])
            self.fruitless_requests += not grants["keys"]
            reply = Reply.model_validate({"data": {"grants": grants}})
            await bus.answer(message.reply_to or "", asked.id, reply)

        async def drop(_: AbstractIncomingMessage) -> None:
            """The broker has stored and confirmed it by now."""

        async with bus.running(), await aio_pika.connect(url) as connection:
            await bus.wait_connected()
            channel = await connection.channel()
            for queue, consumer in (
                (catalogue.queue_of("accounts", FindGrants), find_grants),
                (catalogue.queue_of("accounts", UsageCounted), drop),
                (catalogue.queue_of("billing", UsageCounted), drop),
            ):
                await (await channel.get_queue(queue)).consume(consumer, no_ack=True)
            await asyncio.to_thread(stop.wait)
