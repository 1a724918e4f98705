"""The scripts, on a real Redis database of their own, under a clock that the tests set."""

import asyncio
import secrets
from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from redis.asyncio import Redis

from keytoll_accounts.usage.records import MonthUsage, Totals
from keytoll_accounts.usage.rules import usage_on
from keytoll_chassis.errors import Unavailable
from keytoll_contracts.access import AccountGrant, Grants, KeyGrant, Limits, ProratedQuota, Usage
from keytoll_gateway.gate.admission.refusals import refusal
from keytoll_gateway.gate.state import grant_cache, periods
from keytoll_gateway.gate.state.cached_plan import read_plan
from keytoll_gateway.gate.state.counters import UsageCounters
from keytoll_gateway.gate.state.reports import Reports
from keytoll_gateway.gate.state.scripts import Scripts
from keytoll_gateway.gate.state.verdicts import receipt

LAST_SECOND = datetime(2028, 2, 29, 23, 59, 59, tzinfo=UTC)


class Account:
    def __init__(self, redis):
        self.id, self.now = secrets.token_hex(8), LAST_SECOND
        self.scripts = Scripts(redis, lambda: periods.to_ms(self.now))
        self.usage_counters = UsageCounters(self.scripts, 60)
        self.reports = Reports(self.scripts, self, 1000)
        self.sent = []

    async def send(self, message):
        self.sent += [one for one in message.accounts if one.account_id == self.id]

    async def grant(self, version=1, usage=(), key=None, fields=None, **limits):
        common = {"account_id": self.id, "version": version}
        terms = {"tier": "t", "status": "active", "subscribed": True, "entitlements": {}}
        account = AccountGrant(**common, **terms | (fields or {}), limits=Limits(**limits))
        key = KeyGrant(**common, **{"revoked": False} | (key or {}), key_id="k", digests=[self.id])
        await grant_cache.write(self.scripts, Grants(keys=[key], accounts=[account]), usage)

    async def call(self, cost=1):
        return await self.usage_counters.decide((self.id, "call", cost, ""))

    async def admitted(self, calls):
        verdicts = await asyncio.gather(*(self.call() for _ in range(calls)))
        return sum(verdict.outcome == b"admitted" for verdict in verdicts)

    async def give_back(self, verdict, cost=1):
        await self.usage_counters.refund(
            receipt(verdict, read_plan(verdict.terms, verdict.day), cost)
        )

    async def usage(self):
        return await self.usage_counters.usage(self.id)

    async def reported(self):
        """The usage that accounts would work out from the reports."""
        await self.reports.everything()
        today = self.now.date()
        tallies = {
            f"{t.life}|{t.day.day}|{t.kind}|{t.price_micros}": Totals(**t.model_dump())
            for one in self.sent
            for t in one.tallies
            if t.day.month == today.month
        }
        return usage_on(today, self.id, MonthUsage.model_construct(tallies=tallies))


@pytest.fixture
async def redis(stack):
    async with Redis.from_url(stack.info["redis"].rpartition("/")[0] + "/9") as client:
        yield client
        await client.flushdb()


@pytest.fixture
def account(redis):
    return Account(redis)


async def test_days_and_months_roll_over_at_midnight_utc_and_never_back(account):
    account.now -= timedelta(days=1)
    await account.grant(daily_calls=3, monthly_calls=5)
    assert await account.admitted(9) == 3
    account.now += timedelta(seconds=1)
    assert await account.admitted(9) == 2
    account.now = LAST_SECOND
    assert refusal(await account.call()).retry_after == 1
    account.now += timedelta(seconds=1)
    assert (await account.usage()).month_calls == 0
    assert await account.admitted(2) == 2
    account.now = LAST_SECOND
    assert await account.admitted(9) == 1
    assert (await account.usage()).day == date(2028, 3, 1)


async def test_a_bucket_holds_burst_and_refills_at_rpm(account):
    await account.grant(rpm=10, burst=20)
    assert await account.admitted(99) == 20
    assert refusal(await account.call()).retry_after == 6
    for milliseconds, tokens in ((5999, 0), (1, 1), (60_000, 10), (-30_000, 0), (86_400_000, 20)):
        account.now += timedelta(milliseconds=milliseconds)
        assert await account.admitted(99) == tokens


async def test_a_refused_call_takes_no_token(account):
    await account.grant(rpm=1, burst=3, daily_calls=1)
    assert await account.admitted(9) == 1
    await account.grant(rpm=1, burst=3)
    assert await account.admitted(9) == 2


@pytest.mark.parametrize(
    ("change", "afterwards"),
    [
        ({"fields": {"status": "past_due", "grace_until": LAST_SECOND}}, "subscription_inactive"),
        ({"key": {"valid_until": LAST_SECOND}}, "authentication_required"),
    ],
)
async def test_a_grace_ends_on_time_with_no_message(account, change, afterwards):
    await account.grant(**change)
    account.now = LAST_SECOND - timedelta(milliseconds=1)
    assert await account.admitted(1) == 1
    account.now = LAST_SECOND
    assert refusal(await account.call()).code == afterwards


@pytest.mark.parametrize("status", ["unpaid", "cancelled", "past_due"])
async def test_an_account_that_has_not_paid_is_refused(account, status):
    await account.grant(fields={"status": status})
    assert refusal(await account.call()).code == "subscription_inactive"


async def test_a_fill_that_was_in_flight_cannot_undo_a_revocation(account):
    await account.grant(version=2, key={"revoked": True}, usage=None)
    await account.grant(version=1)
    assert (await account.call()).outcome == b"dead"


async def test_counters_start_once_from_the_durable_totals(account):
    durable = [Usage(account_id=account.id, day=account.now.date(), day_calls=7)]
    await account.grant(daily_calls=10, usage=None)
    assert (await account.call()).outcome == b"missing"
    for admitted in (3, 0):
        await account.grant(daily_calls=10, usage=durable)
        assert await account.admitted(9) == admitted


async def test_only_calls_under_a_quota_count_against_one_each_at_its_price(account):
    await account.grant(daily_calls=100)
    await account.admitted(7)
    await account.grant(monthly_calls=5, overage_micros=40_000)
    assert (await account.call(cost=8)).over == 3
    await account.grant(monthly_calls=5, overage_micros=2500)
    await account.admitted(2)
    usage = await account.usage()
    assert (usage.month_calls, usage.quota_calls, usage.overage_micros) == (17, 10, 125_000)
    assert await account.reported() == usage


steps = st.lists(st.tuples(st.booleans(), st.integers(0, 6)), max_size=25)


@given(steps=steps, quota=st.integers(1, 12), cap=st.none() | st.integers(0, 60))
async def test_failed_calls_leave_the_bill_as_if_they_were_never_made(redis, steps, quota, cap):
    account, standing = Account(redis), []
    await account.grant(monthly_calls=quota, overage_micros=7, fields={"spend_cap_micros": cap})
    for fails, number in steps:
        if fails and standing:
            await account.give_back(*standing.pop(number % len(standing)))
        else:
            bill = max(0, sum(cost for _, cost in standing) + number - quota) * 7
            verdict = await account.call(number)
            assert (verdict.outcome == b"admitted") == (cap is None or bill <= cap)
            standing += [(verdict, number)] * (verdict.outcome == b"admitted")
        calls, usage = sum(cost for _, cost in standing), await account.usage()
        assert (usage.day_calls, usage.overage_micros) == (calls, max(0, calls - quota) * 7)
    assert await account.reported() == await account.usage()


async def test_a_call_is_given_back_to_the_month_and_the_life_that_counted_it(account, redis):
    await account.grant(monthly_calls=5)
    february = await account.call()
    account.now += timedelta(seconds=1)
    march = await account.call()
    await account.give_back(february)
    assert (await account.reported()).month_calls == (await account.usage()).month_calls == 1
    assert {(t.day.month, t.returned) for t in account.sent[-1].tallies} == {(2, 1), (3, 0)}
    await redis.flushdb()
    await account.grant(monthly_calls=5)
    await account.call()
    await account.give_back(march)
    assert (await account.usage()).month_calls == 1


async def test_a_report_that_the_broker_did_not_confirm_is_made_again(account):
    async def refuse(_):
        raise Unavailable("down")

    await account.grant(daily_calls=5)
    await account.admitted(3)
    account.send = refuse
    with pytest.raises(Unavailable):
        await account.reports.everything()
    del account.send
    await account.admitted(1)
    assert (await account.reported()).day_calls == 4
    assert [(level.used, level.limit) for level in account.sent[-1].levels] == [(4, 5)]
    assert account.sent[-1].keys_used == {"k": LAST_SECOND}


async def test_a_slow_worker_does_not_confirm_calls_that_it_never_read(account, redis):
    other = Account(redis)

    async def overtaken(_):
        del account.send
        await other.reports.everything()
        await account.call()
        await other.scripts.run("take_report", {"sweep": "next", "begin": True, "size": 1})

    await account.grant()
    await account.call()
    account.send = overtaken
    assert (await account.reported()).day_calls == 2


async def test_old_tallies_go_once_they_are_reported(account):
    await account.grant()
    await account.call()
    account.now += timedelta(days=2)
    for _ in range(2):
        await account.call()
        await account.reports.everything()
    assert [len(one.tallies) for one in account.sent] == [2, 1]


async def test_a_sweep_reports_every_account_in_bounded_messages(account, redis):
    crowd, messages = [Account(redis) for _ in range(130)], []

    async def keep(message):
        messages.append([one.account_id for one in message.accounts])

    for one in crowd:
        await one.grant()
        await one.call()
    account.send = keep
    await account.reports.everything()
    assert [len(ids) for ids in messages] == [100, 30]
    assert {*messages[0], *messages[1]} == {one.id for one in crowd}


async def test_a_call_paid_as_overage_uses_no_quota(account, redis):
    await account.grant(monthly_calls=10, overage_micros=7)
    await account.admitted(30)
    await account.grant(monthly_calls=50, overage_micros=7)
    await account.admitted(30)
    durable = await account.reported()
    assert durable.overage_calls == 20
    assert [(level.used, level.limit) for level in account.sent[-1].levels] == [(40, 50)]
    await redis.flushdb()
    await account.grant(monthly_calls=50, usage=[durable])
    assert await account.admitted(30) == 10
    assert refusal(await account.call()).usage == {"limit": 50, "used": 50}


async def test_a_failed_call_forgives_only_the_overage_that_it_caused(account):
    await account.grant(monthly_calls=1, overage_micros=7)
    await account.admitted(4)
    await account.grant(monthly_calls=3, overage_micros=7)
    first, last = await account.call(), await account.call()
    await account.give_back(last)
    usage = await account.usage()
    assert (usage.quota_used, usage.overage_calls) == (2, 3)
    await account.admitted(2)
    await account.grant(monthly_calls=9, overage_micros=5)
    await account.give_back(first)
    usage = await account.usage()
    assert (usage.quota_used, usage.overage_calls, usage.overage_micros) == (3, 3, 21)
    assert await account.reported() == usage


async def test_a_failed_call_forgives_no_overage_past_a_quota_that_was_lowered(account):
    await account.grant(monthly_calls=9, overage_micros=7)
    await account.admitted(4)
    failing = await account.call()
    await account.grant(monthly_calls=2, overage_micros=7)
    await account.call()
    await account.give_back(failing)
    assert (await account.usage()).overage_calls == 1


async def test_a_month_is_reported_with_the_cap_of_its_latest_overage(account):
    async def caps():
        await account.reports.everything()
        return {cap.month.month: (cap.micros, cap.at) for cap in account.sent[-1].spend_caps}

    async def call_under(cap):
        await account.grant(monthly_calls=1, overage_micros=7, fields={"spend_cap_micros": cap})
        await account.call()

    account.now = earlier = LAST_SECOND - timedelta(hours=1)
    await call_under(20)
    assert await caps() == {}
    await call_under(20)
    account.now = LAST_SECOND
    await call_under(0)  # refused, so a cap cannot undo what has been run up
    assert await caps() == {2: (20, earlier)}
    await call_under(None)
    assert await caps() == {2: (None, LAST_SECOND)}

    account.now += timedelta(days=1)
    await account.call()
    await call_under(14)
    assert await caps() == {2: (None, LAST_SECOND), 3: (14, account.now)}
    assert {tally.day.month for tally in account.sent[-1].tallies} == {2, 3}
    await call_under(14)
    assert await caps() == {3: (14, account.now)}
    assert {tally.day.month for tally in account.sent[-1].tallies} == {3}


async def test_a_prorated_quota_is_whole_again_next_month_with_no_message(account):
    share = ProratedQuota(month=date(2028, 2, 1), calls=2)
    await account.grant(monthly_calls=5, fields={"prorated_quota": share})
    assert await account.admitted(9) == 2
    assert refusal(await account.call()).usage == {"limit": 2, "used": 2}
    await account.reports.everything()
    assert [(level.used, level.limit) for level in account.sent[-1].levels] == [(2, 2)]
    account.now += timedelta(seconds=1)
    assert await account.admitted(9) == 5
    assert refusal(await account.call()).usage == {"limit": 5, "used": 5}


async def test_terms_from_other_plans_count_nothing_until_they_are_read_again(account):
    await account.grant(fields={"plans_digest": "old"})
    account.now += timedelta(seconds=1)
    account.usage_counters = UsageCounters(account.scripts, 60, "new")
    assert (await account.call()).outcome == b"outdated"
    assert (await account.usage()).day_calls == 0
    await account.grant(fields={"plans_digest": "old"})  # accounts has not been restarted yet
    assert await account.admitted(1) == 1
    account.now += timedelta(seconds=61)
    assert (await account.call()).outcome == b"outdated"
    await account.grant(fields={"plans_digest": "new"})
    account.now += timedelta(seconds=61)
    assert await account.admitted(1) == 1
