"""Who pays for a unit: the quota, credits, overage, or a debt."""

from keytoll_contracts.access import Grants
from keytoll_contracts.gateway import LateUsage
from tests.gate.state.world import ended, outcome


async def test_one_call_spans_all_three_and_only_its_overage_is_billed(account):
    await account.plan(monthly_calls=10, overage_micros=7)
    await account.grant("lasting", 5)
    await account.grant("expiring", 5, days=9)
    await account.call(13)
    assert (await account.balance()).remaining == {"expiring": 2, "lasting": 5}
    await account.call(9)
    usage = await account.reported()
    assert (usage.month_calls, usage.quota_used, usage.credit_units) == (22, 10, 10)
    assert usage == await account.usage() and account.billable() == 14
    assert account.items[-1].balance.units == 0


async def test_credits_expire_on_time_and_a_refund_does_not_prolong_them(world, account):
    await account.plan(monthly_calls=0)
    await account.grant("lasting", 10)
    await account.call(6)
    await account.grant("expiring", 3, hours=1)
    await ended((await account.call(5)).refund)
    assert (await account.balance()).remaining == {"expiring": 3, "lasting": 4}
    await account.call()
    world.wait(hours=1)
    assert await account.admitted(9) == 4
    assert (await account.balance()).remaining == {"lasting": 0}


async def test_a_grant_that_is_taken_back_leaves_a_debt_until_it_is_restored(world, account):
    await account.plan(monthly_calls=0)
    await account.grant("disputed", 100)
    await account.grant("other", 30)
    await account.call(70)
    earlier = account.credits()
    await account.grant("disputed", 0)
    await world.gate.apply(Grants(credits=[earlier]))
    assert (await account.balance()).units == -40
    await account.grant("disputed", 100)
    await account.grant("taken_by_an_operator", -10)
    assert (await account.balance()).units == 50
    await account.reported()
    await world.redis.flushall()
    assert await account.admitted(99) == 50


async def test_the_next_month_and_a_higher_cap_repay_a_debt_and_nothing_twice(world, account):
    await account.plan({"spend_cap_micros": 14}, monthly_calls=10, overage_micros=7)
    assert await account.charge(40) == "counted"
    assert (await account.balance()).units == -28
    world.wait(seconds=1)
    assert outcome(await account.call()) == "spend_cap_reached"
    assert ((await account.balance()).units, (await account.usage()).month_calls) == (-16, 0)
    await account.plan({"status": "cancelled"}, monthly_calls=10, overage_micros=7)
    assert (await account.balance()).units == -16
    await account.plan(monthly_calls=10, overage_micros=7)
    assert await account.reported() == await account.usage()
    assert ((await account.balance()).units, account.billable()) == (0, 20 * 7)


async def test_later_usage_is_counted_once_for_each_id(world, account):
    await account.plan(daily_calls=5)
    await account.key(monthly_budget=20)
    key = {"key_id": account.key_id(), "budget_id": account.key_id()}
    usage = [
        LateUsage(id=usage_id, account_id=account_id, units=20, **key)
        for usage_id, account_id in (("a", account.id), ("a", account.id), ("b", "acct_none"))
    ]
    assert await world.gate.charge(usage) == ["counted", "repeated", "unknown_account"]
    assert await account.charge(20, id="a") == "repeated"
    assert outcome(await account.call()) == "tier_limit_exceeded"
    assert (await account.reported()).budgets_used == {account.key_id(): 20}


async def test_a_refusal_for_money_is_reported_for_a_while(world, account):
    await account.plan(monthly_calls=0)
    assert outcome(await account.call()) == "insufficient_credits"
    await account.reported()
    assert (account.items[-1].refused_at, account.reports[-1].levels) == (world.now, [])


async def test_reports_that_come_after_a_loss_still_reach_the_balance(world, account):
    await account.plan(monthly_calls=0)
    await account.grant("pack", 100)
    await account.call(60)
    await account.reported()
    queued, account.spent = account.spent, {}
    await world.redis.flushall()
    await account.call(5)
    account.spent = queued
    await world.gate.apply(Grants(credits=[account.credits()]))  # as each refresh does
    assert (await account.balance()).units == 35


async def test_the_largest_quantities_are_exact(world, account):
    large = 10**15
    await account.plan({"spend_cap_micros": large - 1}, monthly_calls=large - 1, overage_micros=1)
    await account.grant("pack", large - 3)
    await account.key(monthly_budget=large)
    await account.key("free")
    await ended((await account.call(1, large)).settle, large - 2)
    assert (await account.call(1, large)).budget == 2
    await account.charge(large)
    await account.charge(large - 11)
    await account.reported()
    await world.redis.flushall()
    usage = await account.usage()
    assert (usage.month_calls, usage.credit_units) == (3 * large - 13, large - 3)
    assert account.billable() == usage.overage_micros == large - 9
    assert (await account.call(1, large, key="free")).budget == 8
