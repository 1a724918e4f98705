"""A real Gate, and in memory the part of accounts that it talks to."""

import asyncio
import secrets
from collections import Counter
from datetime import UTC, datetime, timedelta

from keytoll_chassis.config import Config
from keytoll_chassis.config.settings import Settings
from keytoll_contracts.access import (
    AccountCredits,
    AccountGrant,
    CreditGrant,
    Grants,
    KeyGrant,
    Limits,
    Totals,
    Usage,
)
from keytoll_contracts.gateway import LateUsage, UsageCounted
from keytoll_contracts.keys import FoundGrants
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.admission.routes import Route
from keytoll_gateway.gate.service import Gate

LAST_SECOND = datetime(2028, 2, 29, 23, 59, 59, tzinfo=UTC)
SETTINGS = Settings(key_pepper="p" * 64)


def config_with(**gate):
    site = {"name": "Test", "public_url": "http://127.0.0.1"}
    return Config.model_validate({"site": site, "tiers": {"t": {"price": "0"}}, "gate": gate})


PLANS = config_with().plans_digest


def outcome(decision):
    return decision.code.value if isinstance(decision, Problem) else "admitted"


async def ended(end, *arguments, **options):
    """Ends a call, and waits until Redis has that."""
    done = asyncio.Event()
    end(*arguments, **options, on_done=done.set)
    await done.wait()


def net(totals):
    return totals.counted - totals.returned


def keep_largest(kept, name, totals):
    before = kept.get(name, Totals(counted=0))
    kept[name] = Totals(
        counted=max(before.counted, totals.counted), returned=max(before.returned, totals.returned)
    )


class World:
    """It is also the gates' bus."""

    connected = True

    def __init__(self, redis):
        self.redis, self.now = redis, LAST_SECOND
        self.accounts, self.sent, self.requests = {}, [], []

    async def start(self):
        self.gate = await self.worker()

    async def worker(self, **settings):
        gate = Gate(SETTINGS, config_with(**settings), self, self.redis)
        if gate.handover:
            await gate.handover.watch()
        return gate

    def account(self):
        made = Account(self)
        self.accounts[made.id] = made
        return made

    def wait(self, **length):
        self.now += timedelta(**length)

    async def send(self, event):
        self.sent.append(event)
        for one in event.accounts:
            account = self.accounts[one.account_id]
            (account.take_tallies if isinstance(event, UsageCounted) else account.take_items)(one)

    async def request(self, asked):
        self.requests.append(asked)
        digests = {digest for key in asked.keys for digest in key}
        keys = [
            key
            for account in self.accounts.values()
            for key in account.keys.values()
            if not digests.isdisjoint(key.digests)
        ]
        ids = {*asked.account_ids, *(key.account_id for key in keys)}
        found = [self.accounts[each] for each in ids if each in self.accounts]
        grants = Grants(
            keys=keys,
            accounts=[account.stored for account in found],
            credits=[account.credits() for account in found if account.grants or account.debt],
        )
        usage = [account.durable_usage() for account in found] if asked.with_usage else []
        return FoundGrants(grants=grants, usage=usage)


class Account:
    def __init__(self, world):
        self.world, self.id = world, f"acct_{secrets.token_hex(8)}"
        self.version, self.keys, self.stored = 0, {}, None
        self.credits_version, self.grants, self.spent, self.debt = 0, {}, {}, {}
        self.tallies, self.lines, self.reports, self.items = {}, {}, [], []

    def secret(self, name="k"):
        return f"{self.id}-{name}".encode()

    def key_id(self, name="k"):
        return f"key_{self.id}_{name}"

    def store_key(self, name="k", **fields):
        self.version += 1
        self.keys[name] = KeyGrant(
            key_id=self.key_id(name),
            account_id=self.id,
            version=self.version,
            digests=SETTINGS.peppers.digests(self.secret(name)),
            **{"revoked": False} | fields,
        )
        return Grants(keys=[self.keys[name]])

    def store_plan(self, fields=None, **limits):
        self.version += 1
        usual = {"tier": "t", "status": "active", "subscribed": True, "plans_digest": PLANS}
        self.stored = AccountGrant(
            account_id=self.id,
            version=self.version,
            entitlements={},
            limits=Limits(**limits),
            **usual | (fields or {}),
        )
        if not self.keys:
            self.store_key()
        return Grants(accounts=[self.stored])

    async def key(self, name="k", **fields):
        await self.world.gate.apply(self.store_key(name, **fields))

    async def plan(self, fields=None, **limits):
        await self.world.gate.apply(self.store_plan(fields, **limits))

    async def grant(self, name, units, **lasts):
        """Adds credits, or changes the units of a grant that is there."""
        expires_at = self.world.now + timedelta(**lasts) if lasts else None
        self.grants[name] = units, self.grants.get(name, (0, expires_at))[1]
        self.credits_version += 1
        await self.world.gate.apply(Grants(credits=[self.credits()]))

    def credits(self):
        grants = [
            CreditGrant(id=name, units=units, expires_at=end, spent=self.spent.get(name, {}))
            for name, (units, end) in self.grants.items()
        ]
        return AccountCredits(
            account_id=self.id, version=self.credits_version, grants=grants, debt=self.debt
        )

    async def call(self, cost=1, max_cost=None, key="k", gate=None, instant=False, **route):
        decision = asyncio.Future()
        route = Route(cost=cost, max_cost=max_cost, **route)
        admit = (gate or self.world.gate).admission.admit
        admit(self.secret(key), route, lambda: "127.0.0.1", decision.set_result, instant)
        return await decision

    async def outcomes(self, calls, *arguments, **options):
        decisions = await asyncio.gather(*(self.call(*arguments, **options) for _ in range(calls)))
        return Counter(map(outcome, decisions))

    async def admitted(self, calls, *arguments, **options):
        return (await self.outcomes(calls, *arguments, **options))["admitted"]

    async def charge(self, units, **fields):
        usage = LateUsage(**{"id": secrets.token_hex()} | fields, account_id=self.id, units=units)
        return (await self.world.gate.charge([usage]))[0]

    async def usage(self):
        return await self.world.gate.usage(self.id)

    async def balance(self):
        return await self.world.gate.balance(self.id)

    async def reported(self):
        await self.world.gate.report_usage()
        return self.durable_usage()

    def take_tallies(self, report):
        self.reports.append(report)
        for each in report.tallies:
            keep_largest(self.tallies, (each.life, each.day, each.kind, each.price_micros), each)

    def take_items(self, items):
        self.items.append(items)
        for each in items.tallies:
            keep_largest(self.tallies, (items.life, each.day, each.kind, each.budget_id), each)
        for line in items.lines:
            keep_largest(self.lines, (items.life, line.day, line.key_id, line.label), line.units)
        for name, totals in items.credits_spent.items():
            keep_largest(self.spent.setdefault(name, {}), items.life, totals)
        if items.debt:
            keep_largest(self.debt, items.life, items.debt)

    def durable_usage(self):
        today, sums, budgets = self.world.now.date(), Counter(), Counter()
        for (_, day, kind, subject), totals in self.tallies.items():
            units = net(totals)
            if day.replace(day=1) != today.replace(day=1):
                continue
            if kind == "budget":
                budgets[subject] += units
                continue
            used = -units if kind == "repaid" else units
            sums["month_calls"] += used
            if day == today:
                sums["day_calls"] += used
            if kind in ("quota", "overage"):
                sums["quota_calls"] += units
            if kind == "overage":
                sums.update(overage_calls=units, overage_micros=units * subject)
            if kind == "credits":
                sums["credit_units"] += units
        return Usage(account_id=self.id, day=today, budgets_used=+budgets, **sums)

    def billable(self):
        """What a subscriber to usage_counted.v1 would bill, in all months."""
        return sum(net(t) * name[3] for name, t in self.tallies.items() if name[2] == "overage")
