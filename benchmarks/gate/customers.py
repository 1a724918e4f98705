"""The benchmark's customers, one key each, and a stand-in for the services behind the gateway.

Those services run on other machines in a deployment. Here they would take the gate's processor,
so this answers for accounts from memory, and reads the usage reports only between trials.
"""

import asyncio
import json
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import aio_pika
from aio_pika.abc import AbstractIncomingMessage

from benchmarks.gate.trials import MANY
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import Unavailable
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts import catalogue
from keytoll_contracts.access import AccountGrant, KeyGrant
from keytoll_contracts.base import Envelope, Reply
from keytoll_contracts.gateway import ReportUsage, UsageCounted
from keytoll_contracts.keys import FindGrants


def key(number: int) -> bytes:
    return b"kt_%032d" % number  # as in calls.lua


class Customers:
    def __init__(self, settings: Settings) -> None:
        self.fruitless_requests = 0
        config = settings.load_config()
        self._url = settings.require("rabbitmq_url")
        self._bus = Bus([self._url], config.bus)
        self._loop = asyncio.new_event_loop()
        self._unread_reports: deque[bytes] = deque()
        self._tallies: dict[tuple[object, ...], tuple[int, int]] = {}
        self._numbers = {settings.peppers.digest(key(n)): n for n in range(MANY)}
        tier = config.tiers["measured"]
        self._account = AccountGrant(
            account_id="",
            version=1,
            tier="measured",
            status="active",
            subscribed=True,
            limits=tier.limits,
            entitlements=tier.entitlements,
            plans_digest=config.plans_digest,
        ).model_dump(mode="json")
        self._key = KeyGrant(
            key_id="", account_id="", version=1, digests=[], revoked=False
        ).model_dump(mode="json")

    def reported_units(self) -> int:
        """Asks for what a gateway has not yet reported, and sums all reports so far."""
        with suppress(Unavailable):  # a long backlog outlasts the request
            asyncio.run_coroutine_threadsafe(self._bus.request(ReportUsage()), self._loop).result()
        while self._unread_reports:
            for account in json.loads(self._unread_reports.popleft())["data"]["accounts"]:
                for tally in account["tallies"]:
                    name = (account["account_id"], tally["life"], tally["day"], tally["kind"])
                    counted, returned = self._tallies.get(name, (0, 0))
                    self._tallies[name] = (
                        max(counted, tally["counted"]),
                        max(returned, tally["returned"]),
                    )
        return sum(counted - returned for counted, returned in self._tallies.values())

    @contextmanager
    def served(self) -> Iterator[None]:
        stop = threading.Event()
        thread = threading.Thread(target=self._loop.run_until_complete, args=[self._serve(stop)])
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _grants(self, digests: list[str], account_ids: list[str]) -> dict[str, list[object]]:
        keys: list[object] = []
        owners = set(account_ids)
        for digest in filter(self._numbers.__contains__, digests):
            number = f"{self._numbers[digest]:024x}"
            ids = {"account_id": f"acct_{number}", "key_id": f"key_{number}"}
            keys.append(self._key | ids | {"digests": [digest]})
            owners.add(ids["account_id"])
        return {"keys": keys, "accounts": [self._account | {"account_id": id_} for id_ in owners]}

    async def _find_grants(self, message: AbstractIncomingMessage) -> None:
        asked = Envelope.model_validate_json(message.body)
        digests = [each[0] for each in asked.data["keys"]]
        grants = self._grants(digests, asked.data["account_ids"])
        if not grants["accounts"]:
            self.fruitless_requests += 1
        reply = Reply.model_validate({"data": {"grants": grants}})
        await self._bus.answer(message.reply_to or "", asked.id, reply)

    async def _keep_report(self, message: AbstractIncomingMessage) -> None:
        self._unread_reports.append(message.body)

    async def _drop(self, _: AbstractIncomingMessage) -> None:
        """The broker has stored and confirmed it by now."""

    async def _serve(self, stop: threading.Event) -> None:
        async with self._bus.running(), await aio_pika.connect(self._url) as connection:
            await self._bus.wait_connected()
            channel = await connection.channel()
            for queue, consumer in (
                (catalogue.queue_of("accounts", FindGrants), self._find_grants),
                (catalogue.queue_of("accounts", UsageCounted), self._keep_report),
                (catalogue.queue_of("billing", UsageCounted), self._drop),
            ):
                await (await channel.get_queue(queue)).consume(consumer, no_ack=True)
            await asyncio.to_thread(stop.wait)
