"""Limits and counts of calls that have a fixed cost."""

import time
from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_chassis.errors import Unavailable
from keytoll_contracts.access import Grants, ProratedQuota
from keytoll_contracts.gateway import UsageCounted
from keytoll_gateway.gate.state import periods
from tests.gate.state.world import LAST_SECOND, ended, outcome


async def test_days_and_months_roll_over_at_midnight_utc_and_never_back(world, account):
    world.wait(days=-1)
    await account.plan(daily_calls=3, monthly_calls=5)
    assert await account.admitted(9) == 3
    world.wait(seconds=1)
    assert await account.admitted(9) == 2
    world.now = LAST_SECOND
    assert (await account.call()).retry_after == 1
    world.wait(seconds=1)
    assert (await account.usage()).month_calls == 0
    assert await account.admitted(2) == 2
    world.now = LAST_SECOND
    assert await account.admitted(9) == 1
    assert (await account.usage()).day == date(2028, 3, 1)


async def test_a_month_begins_on_each_first_of_the_calendar(world, account):
    await account.plan(monthly_calls=1)
    for year in (2029, 2032, 2100, 2400):
        for month in range(1, 13):
            world.now = datetime(year, month, 1, tzinfo=UTC) - timedelta(milliseconds=1)
            assert await account.admitted(2) == (1 if month == 1 else 0)
            world.wait(milliseconds=1)
            assert await account.admitted(2) == 1


async def test_redis_clock_decides_whatever_the_gateways_says(world, account, monkeypatch):
    monkeypatch.setattr(periods, "fake_clock", None)
    world.now = datetime.now(UTC)
    await account.plan(rpm=6000, burst=1)
    with monkeypatch.context() as ahead:
        ahead.setattr(time, "time_ns", lambda real=time.time_ns: real() + 3600 * 10**9)
        ahead.setattr(time, "time", lambda real=time.time: real() + 3600)
        assert await account.admitted(1) == 1
    give_up = time.monotonic() + 5
    while not await account.admitted(1):
        assert time.monotonic() < give_up, "The bucket has stopped refilling."


async def test_a_bucket_holds_burst_and_refills_at_rpm(world, account):
    await account.plan(rpm=10, burst=20)
    assert await account.admitted(99) == 20
    assert (await account.call()).retry_after == 6
    for milliseconds, tokens in ((5999, 0), (1, 1), (60_000, 10), (-30_000, 0), (86_400_000, 20)):
        world.wait(milliseconds=milliseconds)
        assert await account.admitted(99) == tokens


async def test_a_refused_call_takes_no_token(account):
    await account.plan(rpm=1, burst=3, daily_calls=1)
    assert await account.admitted(9) == 1
    await account.plan(rpm=1, burst=3)
    assert await account.admitted(9) == 2


async def test_a_grace_ends_on_time_with_no_message(world):
    overdue, rotated = world.account(), world.account()
    await overdue.plan({"status": "past_due", "grace_until": LAST_SECOND})
    await rotated.plan()
    await rotated.key(valid_until=LAST_SECOND)
    world.wait(milliseconds=-1)
    assert await overdue.admitted(1) == await rotated.admitted(1) == 1
    world.now = LAST_SECOND
    assert outcome(await overdue.call()) == "subscription_inactive"
    assert outcome(await rotated.call()) == "authentication_required"


@pytest.mark.parametrize("status", ["unpaid", "cancelled", "past_due"])
async def test_an_account_is_refused_for_as_long_as_it_has_not_paid(account, status):
    await account.plan({"status": status})
    assert outcome(await account.call()) == "subscription_inactive"
    await account.plan()
    assert outcome(await account.call()) == "admitted"


async def test_another_workers_copy_of_a_key_is_no_good_once_that_changes(world, account):
    other = await world.worker()
    await account.plan()
    assert await account.admitted(1, gate=other, scope="write") == 1
    await account.key(scopes=["read"])
    assert outcome(await account.call(gate=other, scope="write")) == "forbidden"
    assert await account.admitted(1, gate=other, scope="read") == 1
    await account.key(revoked=True)
    assert outcome(await account.call(gate=other)) == "authentication_required"
    assert len(world.requests) == 1


async def test_a_worker_remembers_a_bounded_number_of_keys_and_serves_them_all(world, account):
    small = await world.worker(cached_keys=2)
    await account.plan(daily_calls=7)
    for name in "abc":
        await account.key(name)
    assert [await account.admitted(1, key=name, gate=small) for name in "abc" * 3].count(1) == 7


async def test_a_fill_that_was_in_flight_cannot_undo_a_revocation(world, account):
    await account.plan()
    live = account.keys["k"]
    await account.key(revoked=True)
    account.keys["k"] = live
    await world.gate.apply(Grants(keys=[live]))
    assert outcome(await account.call()) == "authentication_required"


async def test_counters_start_once_from_the_durable_totals(world, account):
    await account.plan(daily_calls=10)
    await account.admitted(7)
    await account.reported()
    await world.redis.flushall()
    assert await account.admitted(9) == 3
    await account.key("second")
    await world.redis.delete(*await world.redis.keys("gate:*:digest:*"))
    assert await account.admitted(9, key="second") == 0


@pytest.mark.parametrize("half", ["counters", "details"])
async def test_an_account_that_lost_half_its_keys_begins_a_new_life(world, account, half):
    await account.plan(daily_calls=10)
    await account.admitted(4)
    await account.reported()
    await world.redis.delete(*await world.redis.keys(f"gate:*:{half}:*"))
    assert await account.admitted(9, gate=await world.worker()) == 6
    assert (await account.reported()).day_calls == 10


async def test_only_calls_under_a_quota_count_against_one_each_at_its_price(account):
    await account.plan(daily_calls=100)
    await account.admitted(7)
    await account.plan(monthly_calls=5, overage_micros=40_000)
    await account.call(cost=8)
    await account.plan(monthly_calls=5, overage_micros=2500)
    await account.admitted(2)
    usage = await account.usage()
    assert (usage.month_calls, usage.quota_calls, usage.overage_micros) == (17, 10, 125_000)
    assert await account.reported() == usage


async def test_a_profile_call_counts_against_the_day_alone(world, account):
    await account.plan(daily_calls=3, monthly_calls=1, rpm=1)
    await account.call()
    world.wait(seconds=-1)
    first, second = [await world.gate.count_profile_call(account.secret(), "") for _ in range(2)]
    assert dict(second.headers)[b"ratelimit"].startswith(b'"day";r=0;')
    await first.refund()
    usage = await account.usage()
    assert (usage.day_calls, usage.quota_used) == (2, 1)
    assert await account.reported() == usage


steps = st.lists(st.tuples(st.booleans(), st.integers(0, 6)), max_size=25)


@given(steps, st.integers(0, 12), st.integers(0, 12), st.none() | st.integers(0, 60))
async def test_failed_calls_leave_the_bill_as_if_they_were_never_made(
    world, steps, quota, credits, cap
):
    account, standing = world.account(), []
    await account.plan({"spend_cap_micros": cap}, monthly_calls=quota, overage_micros=7)
    await account.grant("pack", credits)
    for fails, number in steps:
        if fails and standing:
            await ended(standing.pop(number % len(standing)).refund)
        else:
            bill = max(0, sum(each.budget for each in standing) + number - quota - credits) * 7
            call = await account.call(number)
            assert (outcome(call) == "admitted") == (cap is None or bill <= cap)
            if outcome(call) == "admitted":
                standing.append(call)
        units, usage = sum(each.budget for each in standing), await account.usage()
        assert (usage.day_calls, usage.overage_micros) == (
            units,
            max(0, units - quota - credits) * 7,
        )
        assert (await account.balance()).units == max(0, credits - max(0, units - quota))
    assert await account.reported() == await account.usage()


async def test_a_call_is_refunded_to_the_month_and_the_life_that_counted_it(world, account):
    await account.plan(monthly_calls=5)
    february = await account.call()
    world.wait(seconds=1)
    march = await account.call()
    await ended(february.refund)
    await ended(february.refund)
    assert (await account.reported()).month_calls == (await account.usage()).month_calls == 1
    assert {(t.day.month, t.returned) for t in account.reports[-1].tallies} == {(2, 1), (3, 0)}
    await world.redis.flushall()
    await account.call()
    await ended(march.refund)
    assert (await account.usage()).month_calls == 2


async def test_a_report_that_the_broker_did_not_confirm_is_made_again(world, account):
    async def refuse(_):
        raise Unavailable("down")

    await account.plan(daily_calls=5)
    await account.admitted(3)
    world.send = refuse
    with pytest.raises(Unavailable):
        await account.reported()
    del world.send
    assert (await account.reported()).day_calls == 3
    await account.admitted(1)
    assert (await account.reported()).day_calls == 4
    assert [(level.used, level.limit) for level in account.reports[-1].levels] == [(4, 5)]
    assert account.reports[-1].keys_used == {account.key_id(): LAST_SECOND}
    assert [name for name in await world.redis.keys() if await world.redis.ttl(name) == -1] == []


async def test_a_slow_worker_does_not_confirm_calls_that_it_never_read(world, account):
    async def overtaken(_):
        del world.send
        await world.gate.report_usage()
        await account.call()

    await account.plan()
    await account.call()
    world.send = overtaken
    assert (await account.reported()).day_calls == 1
    assert (await account.reported()).day_calls == 2


async def test_old_tallies_go_once_they_are_reported(world, account):
    await account.plan()
    await account.call()
    world.wait(days=2)
    for _ in range(2):
        await account.call()
        await account.reported()
    assert [len(one.tallies) for one in account.reports] == [2, 1]
    assert [len(one.lines) for one in account.items] == [2, 1]


async def test_usage_is_listed_by_key_and_label_and_only_changed_lines_are_sent(world, account):
    world.wait(hours=-1)
    await account.plan()
    await account.key("other")
    for key, label, cost in [
        ("k", "GET /a", 1),
        ("k", "smol: 8b.é", 5),
        ("other", "GET /a", 2),
    ] * 2:
        last = await account.call(cost, key=key, label=label)
    await ended(last.refund)
    await ended((await account.call(1, 50, label="big")).settle, 30, estimated=True)
    await account.reported()
    assert {
        (line.key_id[-1], line.label): (
            line.units.counted - line.units.returned,
            line.calls.counted - line.calls.returned,
            line.estimated_units,
        )
        for line in account.items[-1].lines
    } == {
        ("k", "GET /a"): (2, 2, 0),
        ("k", "smol: 8b.é"): (10, 2, 0),
        ("r", "GET /a"): (2, 1, 0),
        ("k", "big"): (30, 1, 30),
    }
    for _ in range(2):
        world.wait(seconds=2)
        await account.call(label="GET /a")
        await account.reported()
    assert [(line.label, line.units.counted) for line in account.items[-1].lines] == [("GET /a", 4)]


async def test_every_account_is_reported_in_bounded_messages(world):
    crowd = [world.account() for _ in range(130)]
    for one in crowd:
        await one.plan()
        await one.call()
    await world.gate.report_usage()
    sizes = [len(event.accounts) for event in world.sent if isinstance(event, UsageCounted)]
    assert max(sizes) <= 100 and all(one.durable_usage().day_calls == 1 for one in crowd)


async def test_a_call_paid_as_overage_uses_no_quota(world, account):
    await account.plan(monthly_calls=10, overage_micros=7)
    await account.admitted(30)
    await account.plan(monthly_calls=50, overage_micros=7)
    await account.admitted(30)
    assert (await account.reported()).overage_calls == 20
    assert [(level.used, level.limit) for level in account.reports[-1].levels] == [(40, 50)]
    await world.redis.flushall()
    await account.plan(monthly_calls=50)
    assert await account.admitted(30) == 10
    assert (await account.call()).usage == {"limit": 50, "used": 50}


async def test_a_failed_call_forgives_only_the_overage_that_it_caused(account):
    await account.plan(monthly_calls=1, overage_micros=7)
    await account.admitted(4)
    await account.plan(monthly_calls=3, overage_micros=7)
    first, last = await account.call(), await account.call()
    await ended(last.refund)
    usage = await account.usage()
    assert (usage.quota_used, usage.overage_calls) == (2, 3)
    await account.admitted(2)
    await account.plan(monthly_calls=9, overage_micros=5)
    await ended(first.refund)
    usage = await account.usage()
    assert (usage.quota_used, usage.overage_calls, usage.overage_micros) == (3, 3, 21)
    assert await account.reported() == usage


async def test_a_failed_call_forgives_no_overage_past_a_quota_that_was_lowered(account):
    await account.plan(monthly_calls=9, overage_micros=7)
    await account.admitted(4)
    failing = await account.call()
    await account.plan(monthly_calls=2, overage_micros=7)
    await account.call()
    await ended(failing.refund)
    assert (await account.usage()).overage_calls == 1


async def test_a_month_is_reported_with_the_cap_of_its_latest_overage(world, account):
    async def caps():
        await account.reported()
        return {cap.month.month: (cap.micros, cap.at) for cap in account.reports[-1].spend_caps}

    async def call_under(cap):
        await account.plan({"spend_cap_micros": cap}, monthly_calls=1, overage_micros=7)
        await account.call()

    world.now = earlier = LAST_SECOND - timedelta(hours=1)
    await call_under(20)
    assert await caps() == {}
    await call_under(20)
    assert await caps() == {2: (20, earlier)}
    world.now = LAST_SECOND
    await call_under(0)  # refused, so a cap cannot undo what has been run up
    assert await caps() == {2: (20, earlier)}
    await call_under(None)
    assert await caps() == {2: (None, LAST_SECOND)}

    world.wait(days=1)
    await account.call()
    await call_under(14)
    assert await caps() == {2: (None, LAST_SECOND), 3: (14, world.now)}
    assert {tally.day.month for tally in account.reports[-1].tallies} == {2, 3}
    await call_under(14)
    assert await caps() == {3: (14, world.now)}
    assert {tally.day.month for tally in account.reports[-1].tallies} == {3}


async def test_a_prorated_quota_is_whole_again_next_month_with_no_message(world, account):
    share = ProratedQuota(month=date(2028, 2, 1), calls=2)
    await account.plan({"prorated_quota": share}, monthly_calls=5)
    assert await account.admitted(9) == 2
    assert (await account.call()).usage == {"limit": 2, "used": 2}
    await account.reported()
    assert [(level.used, level.limit) for level in account.reports[-1].levels] == [(2, 2)]
    world.wait(seconds=1)
    assert await account.admitted(9) == 5
    assert (await account.call()).usage == {"limit": 5, "used": 5}


async def test_a_copy_from_other_plans_is_read_again_before_it_judges_a_call(world, account):
    world.wait(hours=-1)
    await account.plan({"plans_digest": "old"}, daily_calls=1)
    await account.call()
    account.store_plan(daily_calls=5)
    world.wait(seconds=10)
    assert await account.admitted(9, gate=await world.worker()) == 4
