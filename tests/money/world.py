"""The ways into a running sandbox, and the steps that all histories take together."""

import asyncio
import time
from contextlib import asynccontextmanager

import aio_pika
import aiohttp

from keytoll_chassis.config.sections import Bus as BusRules
from keytoll_chassis.messaging import topology
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.billing import CatchUpUsage, Reconcile, SettleOverage
from keytoll_contracts.gateway import ReportUsage
from keytoll_contracts.operator_notices import ListOperatorNotices
from tests.money.api import serving
from tests.money.model.plans import ADD_ON_FEE, COUPON_PERCENT, CUSTOM_FEE, TIERS

_DATABASES = ("keytoll_accounts", "keytoll_billing")
_PATIENCE_SECONDS = 600


class Unexpected(Exception):
    """An answer that a move cannot go on from."""


def _form(value, name=None):
    """Stripe's way of nesting parameters."""
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {name: str(value)}
    form = {}
    for key, each in value.items():
        form |= _form(each, f"{name}[{key}]" if name else key)
    return form


class World:
    def __init__(self, stack, clock, api, http, bus, channel):
        self.stack, self.clock, self.http, self.bus = stack, clock, http, bus
        self.api, self.info = api, stack.info
        self.prices = {}
        self.coupon = None
        self._channel = channel
        self._last_request = 0

    async def stripe(self, method, path, **params):
        place = "data" if method == "POST" else "params"
        async with self.http.request(
            method,
            f"{self.info['stripe']}/v1/{path}",
            headers={"Authorization": f"Bearer {self.info['env']['KEYTOLL_STRIPE_SECRET_KEY']}"},
            **{place: _form(params)},
        ) as answer:
            body = await answer.json()
        if answer.status != 200:
            raise Unexpected(f"Stripe's {answer.status} to {method} {path}: {body['error']}")
        return body

    async def listed(self, path, **filters):
        """Oldest first."""
        page = await self.stripe("GET", path, limit=100, **filters)
        assert not page["has_more"]
        return page["data"][::-1]

    async def control(self, method, path, **body):
        url = f"{self.info['stripe']}/_sandbox/{path}"
        async with self.http.request(method, url, json=body) as answer:
            if answer.status != 200:
                raise Unexpected(f"The stand-in's {answer.status} to {path}: {await answer.text()}")
            return await answer.json()

    async def prepare(self):
        # As at Stripe, a renewal is a draft for an hour.
        await self.control("PUT", "account", raw_card_numbers=True, draft_seconds=3600)
        for tier in TIERS:
            (price,) = await self.listed("prices", lookup_keys=[f"keytoll_{tier}"])
            self.prices[tier] = price["id"]
        for name, fee in (("custom", CUSTOM_FEE), ("add_on", ADD_ON_FEE)):
            terms = {"currency": "usd", "unit_amount": fee, "recurring": {"interval": "month"}}
            price = await self.stripe("POST", "prices", product_data={"name": name}, **terms)
            self.prices[name] = price["id"]
        self.coupon = (
            await self.stripe("POST", "coupons", percent_off=COUPON_PERCENT, duration="forever")
        )["id"]

    async def _pages(self, kind, **fields):
        pages = [await self.bus.request(kind(**fields))]
        while pages[-1].next:
            pages.append(await self.bus.request(kind(after=pages[-1].next, **fields)))
        return pages

    async def reconcile(self):
        await self._pages(Reconcile)
        await self.wait_until_quiet()

    async def settle(self):
        await self._pages(SettleOverage)
        await self.wait_until_quiet()

    async def report_usage(self):
        await self.bus.request(ReportUsage())
        await self.bus.request(CatchUpUsage())

    async def empty_redis(self):
        """Once all that it counted is durable, so that nothing at all may be lost."""
        await self.report_usage()
        await self.wait_until_quiet(polls=15)
        self.stack.redis.flushall()

    async def notices(self):
        """The open ones, of all accounts. Services of another release may keep none."""
        queue = await self._channel.declare_queue("keytoll.billing.upkeep", passive=True)
        if not queue.declaration_result.consumer_count:
            return []
        pages = await self._pages(ListOperatorNotices, limit=500)
        return [notice for page in pages for notice in page.notices]

    def dead_letters(self):
        return list(self.stack.mongo.keytoll_ops.dead_letters.find())

    async def jump_to(self, moment):
        self.clock.jump_to(moment)
        await self.wait_until_quiet()

    async def wait_until_quiet(self, polls=3):
        """A message in a consumer's hands shows nowhere, so it takes some quiet polls in a row."""
        give_up, quiet = time.monotonic() + _PATIENCE_SECONDS, 0
        while quiet < polls:
            await asyncio.sleep(0.04)
            quiet += 1
            if work := await self._work():
                assert time.monotonic() < give_up, f"The sandbox is never quiet: {work}."
                quiet = 0
                await asyncio.sleep(0.1)

    async def _work(self):
        if (await self.control("GET", "webhooks"))["pending"]:
            return "Stripe has webhooks to send"
        if requests := await self.control("GET", f"requests?after={self._last_request}"):
            self._last_request = requests[-1]["n"]
            return "Stripe is being called"
        for database in _DATABASES:
            for name in ("outbox", "leases"):
                if self.stack.mongo[database][name].find_one():
                    return f"{database} has {name}"
        for name in (
            *(f"keytoll.{service}.inbox" for service in ("billing", "accounts", "gateway")),
            "keytoll.accounts.usage",
            topology.retry_exchange(0.2),
        ):
            queue = await self._channel.declare_queue(name, passive=True)
            if queue.declaration_result.message_count:
                return f"{name} has messages"
        return None


@asynccontextmanager
async def connected(stack, clock, listener):
    url = stack.info["rabbitmq"]
    bus = Bus([url], BusRules(retry_delays=[], request_seconds=60, provider_seconds=300))
    async with (
        aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()) as http,
        serving(listener) as api,
        bus.running(),
        await aio_pika.connect(url) as connection,
    ):
        await bus.wait_connected()
        world = World(stack, clock, api, http, bus, await connection.channel())
        await world.prepare()
        yield world
