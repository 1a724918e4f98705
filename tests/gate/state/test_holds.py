"""Holds, places and key budgets. Most of these are failures that other gateways have had."""

import asyncio
from unittest.mock import patch

from redis.exceptions import TimeoutError as RedisTimeout

from tests.gate.state.world import ended, outcome


async def prepaid(account, units):
    await account.plan(monthly_calls=0)
    await account.grant("pack", units)


async def test_racing_calls_cannot_all_pass_one_check_of_the_balance(world, account):
    await prepaid(account, 160)
    gates = [world.gate, await world.worker()]
    calls = await asyncio.gather(*(account.call(1, 75, gate=gates[n % 2]) for n in range(40)))
    admitted = [call for call in calls if outcome(call) == "admitted"]
    assert [call.budget for call in admitted] == [75, 75]
    assert b"x-keytoll-budget: 75\r\n" in admitted[0].identity_headers
    # Holds that fill the balance are no reason to say that it is spent.
    assert {(outcome(c), c.retry_after) for c in calls if c not in admitted} == {
        ("rate_limited", 1)
    }
    assert (await account.balance()).units == 160
    assert await account.admitted(20) == 10  # what is not held serves calls of fixed cost
    for call in admitted:
        await ended(call.settle, 70)
    assert (await account.balance()).units == 10


async def test_the_last_call_holds_what_is_left_and_its_true_cost_is_a_debt(account):
    await prepaid(account, 10)
    last = await account.call(1, 75)
    assert last.budget == 10
    assert await account.outcomes(3, 1, 75) == await account.outcomes(3) == {"rate_limited": 3}
    await ended(last.settle, 75)
    refused = await account.call(1, 75)
    assert (outcome(refused), refused.usage) == ("insufficient_credits", {"balance": -65})
    assert await account.admitted(1, cost=0) == 1
    # A top-up unlocks it at once, and repays the debt first.
    await account.grant("more", 100)
    assert (await account.call(1, 75)).budget == 35
    assert (await account.balance()).remaining == {"pack": 0, "more": 35}


async def test_keys_with_little_budget_cannot_pass_the_accounts_limit_together(account):
    await prepaid(account, 100)
    for name in "abcdef":
        await account.key(name, monthly_budget=5)
    calls = [await account.call(1, 75, key=name) for name in "abcdef"]
    assert [outcome(call) for call in calls] == ["admitted"] + ["rate_limited"] * 5
    assert calls[0].budget == 5


async def test_a_hold_counts_against_the_day_and_the_spend_cap(world):
    daily, capped = world.account(), world.account()
    await daily.plan(daily_calls=30)
    await capped.plan({"spend_cap_micros": 45}, monthly_calls=24, overage_micros=7)
    for account, spent in ((daily, "tier_limit_exceeded"), (capped, "spend_cap_reached")):
        await ended((await account.call(2, 20)).settle, 20)
        last = await account.call(2, 20)
        assert (last.budget, outcome(await account.call(2, 20))) == (10, "rate_limited")
        await ended(last.settle, 15)
        assert outcome(await account.call(2, 20)) == spent
        assert (await account.usage()).month_calls == 35
    assert ((await capped.usage()).overage_micros, (await capped.balance()).units) == (42, -5)


async def test_a_call_ends_once_and_a_zero_is_zero(account):
    await account.plan(monthly_calls=100)
    zero, kept, failed = [await account.call(3, 20) for _ in range(3)]
    await ended(zero.settle, 0)
    await ended(kept.keep)
    await ended(failed.refund)
    for call in (zero, kept, failed):
        await ended(call.settle, 9)
        await ended(call.refund)
        await ended(call.keep)
    assert (await account.usage()).month_calls == 3
    last = await account.call(1, 97)
    await ended(last.settle, 7)
    assert (last.budget, b'"month";r=90;' in last.limit_headers) == (97, True)


async def test_a_dead_workers_holds_lapse_and_a_live_ones_are_renewed(world, account):
    world.wait(hours=-1)
    await prepaid(account, 100)
    await account.key(monthly_budget=100)
    stalled = await account.call(1, 50, gate=await world.worker())
    live = await account.call(1, 50)
    for _ in range(5):
        world.wait(seconds=4)
        await world.gate.open_calls.renew_holds()
    assert await account.outcomes(3, 1, 50) == {"admitted": 1, "rate_limited": 2}
    assert (await account.balance()).units == 100
    # A worker that was only stalled still charges its call.
    await ended(stalled.settle, 20)
    await ended(live.settle, 30)
    assert (await account.balance()).units == 50


async def test_a_settlement_whose_fate_is_unknown_is_charged_exactly_once(world, account):
    await prepaid(account, 100)
    execute = world.redis.execute_command

    async def reply_is_lost(*command):
        await execute(*command)
        raise RedisTimeout

    for failure in (reply_is_lost, RedisTimeout):
        call = await account.call(1, 50)
        with patch.object(world.redis, "execute_command", side_effect=failure):
            await ended(call.settle, 7)
        world.wait(minutes=5)
        await account.balance()  # which lapses the hold
        for _ in range(2):
            await world.gate.open_calls.retry_ends()
    assert (await account.balance()).units == 86


async def test_a_call_that_outlasts_the_data_in_redis_is_charged(world, account):
    await prepaid(account, 100)
    await account.admitted(10)
    call = await account.call(1, 50)
    await account.reported()
    await world.redis.flushall()
    await ended(call.settle, 40)
    await world.gate.open_calls.retry_ends()
    assert (await account.balance()).units == 50
    assert (await account.call(1, 50)).budget == 50


async def test_concurrency_is_exact_across_workers_and_a_dead_ones_places_are_freed(world, account):
    world.wait(hours=-1)
    await account.plan(concurrency=3, daily_calls=100)
    assert await account.admitted(2, gate=await world.worker()) == 2
    for end in ("keep", "refund", "keep"):
        call = await account.call()
        refused = await account.call()
        assert (outcome(refused), refused.usage) == ("rate_limited", {"limit": 3, "used": 3})
        assert await account.admitted(1, instant=True) == 1
        await ended(getattr(call, end))
    assert (await account.usage()).day_calls == 7
    world.wait(seconds=15)
    assert await account.admitted(9) == 3


async def test_a_keys_budget_outlasts_rotation_and_a_loss_and_renews_monthly(world, account):
    await account.plan()
    await account.key(monthly_budget=10)
    await account.key("free")
    await ended((await account.call(4)).refund)
    assert await account.admitted(2, cost=3) == 2
    await account.key("rotated", monthly_budget=10, budget_id=account.key_id())
    assert (await account.reported()).budgets_used == {account.key_id(): 6}
    await world.redis.flushall()
    assert await account.admitted(9, key="rotated") == 4
    refused = await account.call()
    assert (outcome(refused), refused.usage) == ("key_budget_reached", {"limit": 10, "used": 10})
    assert refused.context.restricted and await account.admitted(1, key="free") == 1
    world.wait(seconds=1)
    assert await account.admitted(99) == 10
