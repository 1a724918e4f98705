"""The scripts against a plain model of the same rules, over generated histories."""

import math
from collections import Counter
from datetime import timedelta

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.gate.state.world import LAST_SECOND, ended, net, outcome

PRICE, HOLD_SECONDS = 7, 15


class Model:
    """A key named "capped" has a budget. Everything is worked out from scratch each time."""

    def __init__(self, now, key_budget):
        self.now, self.key_budget = now, key_budget
        self.daily = self.quota = self.price = self.cap = None
        self.grants = {}  # name: [remaining, expiry]
        self.debt, self.billed = 0, 0
        self.used, self.by_key, self.paid = Counter(), Counter(), Counter()
        self.holds = {}  # call: (units, key, lapse)

    @property
    def month(self):
        return self.now.year, self.now.month

    def live(self):
        grants = [grant for grant in self.grants.values() if grant[1] > self.now]
        return sorted(grants, key=lambda grant: grant[1])

    def balance(self):
        return sum(remaining for remaining, _ in self.live()) - self.debt

    def quota_left(self):
        return max(0, self.quota - self.paid[self.month, "quota"])

    def overage_left(self):
        if self.price is None:
            return 0
        if self.cap is None:
            return math.inf
        return max(0, self.cap // PRICE - self.paid[self.month, "overage"])

    def pay(self, units, sources):
        for source in sources:
            if source == "credits":
                for grant in self.live():
                    taken = min(units, grant[0])
                    grant[0], units = grant[0] - taken, units - taken
            else:
                taken = min(units, self.quota_left() if source == "quota" else self.overage_left())
                self.paid[self.month, source] += taken
                units -= taken
                if source == "overage":
                    self.billed += taken * PRICE
        self.debt += units

    def repay(self):
        owed, self.debt = self.debt, 0
        self.pay(owed, ["credits"] if self.quota is None else ["credits", "quota", "overage"])

    def charge(self, units, key):
        self.used[self.now.date()] += units
        self.used[self.month] += units
        self.by_key[self.month, key] += units
        if self.quota is not None:
            self.pay(units, ["quota", "credits", "overage"])

    def decide(self, cost, max_cost, key):
        """The outcome, and an admitted call's budget."""
        holds = [hold for hold in self.holds.values() if hold[2] > self.now]
        held, wanted, limits = sum(hold[0] for hold in holds), max_cost or cost, []
        if self.daily is not None:
            limits.append((self.daily - self.used[self.now.date()], held, "tier_limit_exceeded"))
        if self.quota is not None:
            refusal = "quota_exceeded" if self.quota else "insufficient_credits"
            left = self.quota_left() + self.balance() + self.overage_left()
            limits.append((left, held, "spend_cap_reached" if self.price else refusal))
        if key == "capped":
            left = self.key_budget - self.by_key[self.month, key]
            limits.append((left, sum(h[0] for h in holds if h[1] == key), "key_budget_reached"))
        if wanted == 0:
            return "admitted", 0
        for left, _, refusal in limits:
            if left < cost:
                return refusal, None
        if any(held and left - held < wanted for left, held, _ in limits):
            return "rate_limited", None
        return "admitted", min([wanted, *(left for left, _, _ in limits)])


sizes, keys = st.integers(0, 30), st.sampled_from(["k", "capped"])
plans = st.tuples(
    st.sampled_from([None, None, 25, 60]),
    st.sampled_from([None, 0, 0, 10, 40]),
    st.sampled_from([None, PRICE]),
    st.sampled_from([None, 0, 100]),
)
steps = st.one_of(
    st.tuples(st.just("call"), st.integers(0, 9), st.none(), keys),
    st.tuples(st.just("call"), st.integers(0, 3), st.integers(3, 20), keys),
    st.tuples(st.just("settle"), st.integers(0, 9), st.none() | sizes),
    st.tuples(st.just("charge"), sizes),
    st.tuples(st.just("grant"), st.integers(-15, 40), st.sampled_from([None, 1, 3])),
    st.tuples(st.just("wait"), st.sampled_from([1, HOLD_SECONDS, 86_400, 20 * 86_400])),
    st.tuples(st.just("plan"), plans),
    st.tuples(st.sampled_from(["report", "lose", "look"])),
)


async def set_plan(account, model, plan):
    model.daily, model.quota, model.price, model.cap = plan
    limits = {"daily_calls": model.daily, "monthly_calls": model.quota}
    await account.plan({"spend_cap_micros": model.cap}, **limits, overage_micros=model.price)


async def compare(account, model):
    usage, balance = await account.usage(), await account.balance()
    assert (usage.day_calls, usage.month_calls) == (
        model.used[model.now.date()],
        model.used[model.month],
    )
    assert (usage.quota_used, usage.overage_calls) == (
        model.paid[model.month, "quota"],
        model.paid[model.month, "overage"],
    )
    assert balance.units == model.balance()
    assert balance.remaining == {n: g[0] for n, g in model.grants.items() if g[1] > model.now}
    return usage


@settings(max_examples=150)
@given(plans, st.integers(0, 40), st.lists(steps, min_size=12, max_size=40))
async def test_the_gate_agrees_with_the_model(world, plan, key_budget, history):
    world.now = LAST_SECOND - timedelta(days=1)
    account, model = world.account(), Model(world.now, key_budget)
    gates = [world.gate, await world.worker()]
    await set_plan(account, model, plan)
    await account.key("capped", monthly_budget=key_budget)
    await account.usage()
    for number, (step, *values) in enumerate(history):
        if step == "call":
            cost, max_cost, key = values
            call = await account.call(cost, max_cost, key, gates[number % 2])
            assert (outcome(call), getattr(call, "budget", None)) == model.decide(*values)
            if outcome(call) == "admitted" and max_cost:
                model.holds[call] = max_cost, key, world.now + timedelta(seconds=HOLD_SECONDS)
            elif outcome(call) == "admitted":
                model.charge(cost, key)
        elif step == "settle" and model.holds:
            call = list(model.holds)[values[0] % len(model.holds)]
            await (ended(call.refund) if values[1] is None else ended(call.settle, values[1]))
            model.charge(values[1] or 0, model.holds.pop(call)[1])
        elif step == "charge":
            await account.charge(values[0])
            model.charge(values[0], None)
        elif step == "grant":
            units, days = values
            lasts = {"days": days} if days and units > 0 else {}
            await account.grant(f"g{number}", units, **lasts)
            expiry = (
                world.now + timedelta(**lasts) if lasts else LAST_SECOND.replace(year=9000, day=1)
            )
            model.grants[f"g{number}"] = [max(0, units), expiry]
            model.debt += max(0, -units)
        elif step == "wait":
            world.wait(seconds=values[0])
            model.now = world.now
            if model.debt:
                await account.usage()  # a month in which no one asks repays nothing
        elif step == "plan":
            await set_plan(account, model, values[0])
        elif step == "report":
            await account.reported()
        elif step == "lose":
            await account.reported()
            await world.redis.flushall()
            model.holds = {call: (*hold[:2], world.now) for call, hold in model.holds.items()}
        model.repay()
        if step in ("look", "lose"):
            await compare(account, model)
    assert await compare(account, model) == await account.reported()
    assert account.billable() == model.billed
    days = sum(units for period, units in model.used.items() if not isinstance(period, tuple))
    assert sum(map(net, account.lines.values())) == days
