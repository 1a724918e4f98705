"""A plan as a list of allowances, and how its quantities read."""

import pytest
from pydantic import ValidationError

from keytoll_catalog.allowances import Allowance, warnings_reached
from keytoll_catalog.plans import Tier
from keytoll_catalog.units import UsageUnit
from keytoll_gateway.dashboard import wording

CREDITS = UsageUnit(unit="credit")
MONEY = UsageUnit(unit="token", unit_value="0.000001")


def test_the_flat_settings_are_shorthand_for_the_list():
    tier = Tier(price="9", monthly_units=0, daily_units=10**15, rpm=6, overage="0.5", concurrency=2)
    assert tier.allowances == [
        Allowance("minute", 6, at_once=6),
        Allowance("day", 10**15, 10**15),
        Allowance("month", 0, 0, overage_micros=500_000),
        Allowance("concurrent", 2, 2),
    ]
    assert (tier.monthly_calls, tier.prices) == (0, [(9, "month")])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"daily_units": 1, "daily_calls": 1}, "mean the same"),
        ({"monthly_units": 10**15 + 1}, "less than or equal"),
        ({"concurrency": 0}, "greater than or equal"),
        ({"overage": "1"}, "monthly_calls: set that too"),
    ],
)
def test_a_mistake_in_a_tier_names_its_cause(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        Tier(price="0", **settings)


def test_a_quota_warns_at_80_and_100_percent_unless_it_is_of_nothing():
    assert [warnings_reached(used, 10) for used in (7, 8, 10)] == [[], [80], [80, 100]]
    assert warnings_reached(5, 0) == []


def test_a_quantity_reads_as_a_count_or_as_money():
    assert [CREDITS.show(n, "usd") for n in (1, -2500)] == ["1 credit", "-2,500 credits"]
    assert [MONEY.show(n, "usd") for n in (4_979_999, -250)] == ["$4.97", "-$0.00025"]


@pytest.mark.parametrize(
    ("settings", "lines"),
    [
        ({"concurrency": 1}, ["Unlimited credits", "1 call at a time"]),
        ({"monthly_calls": 0}, ["Pay as you go, with prepaid credits"]),
        ({"monthly_calls": 0, "overage": "0.02"}, ["$0.02 per credit"]),
        (
            {"monthly_calls": 50, "overage": "1", "daily_calls": 5, "rpm": 2},
            ["50 credits a month", "Then $1.00 per credit", "5 credits a day", "2 calls a minute"],
        ),
    ],
)
def test_a_plan_is_described_in_the_sellers_unit(settings, lines):
    assert wording.allowances(Tier(price="0", **settings).limits, "usd", CREDITS) == lines
