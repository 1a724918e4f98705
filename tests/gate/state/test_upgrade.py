"""Beside gateways of the first release, and after them. Their scripts are the released ones."""

import base64
import json
import struct
from pathlib import Path

import pytest

from keytoll_contracts.access import Grants
from keytoll_gateway.gate.state import handover, periods
from tests.gate.state.world import ended, outcome

FORMAT_1 = Path(__file__).parents[2] / "released" / "format-1"
TERMS = {"tier": "t", "status": "active", "subscribed": True, "entitlements": "{}"}
ZEROS = ("day", "month", "day_calls", "month_calls", "quota_calls", "overage_calls", "spent")


class ReleasedGateway:
    def __init__(self, world, account):
        self.world, self.account = world, account

    async def run(self, name, argument):
        source = "".join(
            (FORMAT_1 / "lua" / f"{each}.lua").read_text() for each in ("account", name)
        )
        now = periods.to_ms(self.world.now)
        today = now // periods.DAY_MS
        arguments = now, today, periods.month_of(today), json.dumps(argument)
        await self.world.redis.set("gate:sweep", "its report")
        return await self.world.redis.eval(source, 0, *arguments)

    async def write(self, **terms):
        """What the account has stored, as a fill or a change does."""
        account, key = self.account, self.account.keys["k"]
        grant = {"account_id": account.id, "version": account.stored.version}
        grant |= {"terms": json.dumps(TERMS | terms), "counters": dict.fromkeys(ZEROS, 0)}
        copy = key.model_dump(include={"digests", "version", "account_id", "key_id"})
        copy |= {"ends_at": 1 if key.revoked else 0, "scopes": '["*"]'}
        await self.run("write_grants", {"accounts": [grant], "keys": [copy], "life": "old"})

    async def calls(self, count):
        call = [self.account.keys["k"].digests[0], "call", 1, ""]
        batch = {"calls": [call] * count, "refresh": 60_000, "deadline": 2**52}
        _, verdicts = await self.run("admit", batch)
        return [each[struct.calcsize("<9q") :].split(b"\0")[0].decode() for each in verdicts]


@pytest.fixture
def old(world, account):
    world.wait(hours=-1)
    return ReleasedGateway(world, account)


async def test_both_releases_share_each_limit_and_bill_each_call_once(world, account, old):
    account.store_plan({"spend_cap_micros": 70}, monthly_calls=10, overage_micros=7)
    await old.write(monthly=10, price=7, cap=70)
    admitted = (await old.calls(4)).count("admitted")
    await world.gate.handover.watch()
    await ended((await account.call()).refund)
    for _ in range(5):
        admitted += await account.admitted(3) + (await old.calls(2)).count("admitted")
        await account.reported()
    assert admitted == 20
    assert await account.reported() == await account.usage()
    assert account.billable() == 70


async def test_both_releases_share_the_rate_limit(world, account, old):
    account.store_plan(rpm=1, burst=5)
    await old.write(rpm=1, burst=5)
    await old.calls(1)
    await world.gate.handover.watch()
    assert await account.admitted(2) == 2
    assert (await old.calls(1)).count("admitted") == 1
    assert await account.admitted(9) == 1
    assert await old.calls(1) == ["rate_limited"]


async def test_a_change_through_either_release_holds_in_the_other_at_once(world, account, old):
    account.store_plan()
    await old.write()
    await world.gate.handover.watch()
    await account.plan({"status": "suspended"})
    assert await old.calls(1) == ["suspended"]
    assert outcome(await account.call()) == "forbidden"
    account.store_plan()
    await old.write()
    assert outcome(await account.call()) == "admitted"
    account.store_key(revoked=True)
    await old.write()
    assert outcome(await account.call()) == "authentication_required"
    await account.key()
    assert await old.calls(1) == ["admitted"]
    await world.gate.apply(account.store_key(revoked=True))
    assert await old.calls(1) == ["dead"]


async def test_the_last_calls_of_the_release_carry_over_before_its_keys_go(
    world, account, old, monkeypatch
):
    account.store_plan(daily_calls=10)
    await old.write(daily=10)
    await world.gate.handover.watch()
    await account.admitted(2)
    await old.calls(5)
    await world.gate.handover.routine()
    assert await world.redis.keys("gate:account:*")
    monkeypatch.setattr(handover, "QUIET_SECONDS", -1)
    await world.gate.handover.routine()
    assert await world.redis.keys("gate:[^{]*") == []
    assert await account.admitted(9) == 3
    assert (await account.reported()).day_calls == 10


async def test_the_recorded_counts_carry_over_though_accounts_has_none_of_them(world, account):
    for line in (FORMAT_1 / "redis.jsonl").read_text().splitlines():
        name, *arguments = map(base64.b64decode, json.loads(line))
        await world.redis.execute_command(name.decode(), *arguments)
    (account_id,) = await world.redis.smembers("gate:unreported")
    account.id, world.now = account_id.decode(), periods.to_time(20808 * periods.DAY_MS)
    world.accounts[account.id] = account
    await world.gate.handover.watch()
    await world.gate.apply(Grants(accounts=account.store_plan(monthly_calls=5).accounts))
    usage = await account.usage()
    assert (usage.month_calls, usage.quota_used, usage.overage_micros) == (10, 5, 200_000)
    assert await account.reported() == usage
    assert not await world.redis.exists("gate:unreported")
