"""Which plan an account has, and its share of a month's quota."""

import math
import tomllib
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_accounts.accounts import access_rules, proration
from keytoll_accounts.accounts.records import Account, Assignment, status_filter, tier_filter
from keytoll_accounts.plans.records import Plan
from keytoll_accounts.plans.registry import Plans
from keytoll_chassis import clock
from keytoll_chassis.config import Config
from keytoll_contracts.access import Limits, Status, SubscriptionStatus
from keytoll_contracts.subscription import Subscription

CONFIG = """
site = { name = "Example", public_url = "https://api.example.com" }
[tiers]
daily = { price = "20", daily_calls = 50 }
small = { price = "10", monthly_calls = 3000, overage = "0.01", entitlements = { seats = 1 } }
large = { price = "90", monthly_calls = 30000 }
boundless = { price = "0" }
free = { price = "0", monthly_calls = 600 }
"""
QUOTAS = {"daily": 0, "small": 3000, "large": 30000, None: 0}


def config(text=CONFIG):
    return Config.model_validate(tomllib.loads(text))


PLANS = Plans(config())


def day(number):
    """The start of that day of a month of 30 days. Other numbers reach into other months."""
    return datetime(2027, 6, 1, tzinfo=UTC) + timedelta(days=number - 1)


def paid(tier, started_at, **fields):
    fields = {"status": "active", **fields}
    return Subscription(version=1, subscription_id="s", tier=tier, started_at=started_at, **fields)


def opened(at, **fields):
    return Account(id="a", email="a@example.com", created_at=at, proven=True, **fields)


def subscriber(tier, at, **fields):
    return opened(at, subscription=paid(tier, at, **fields))


def changed(before, at, **fields):
    after = before.model_copy(update=fields)
    old_quota = access_rules.limits_of(before, PLANS).monthly_calls
    proration.record_change(before, after, old_quota, at, PLANS.free_tiers)
    return after


def moved(before, at, **fields):
    return changed(before, at, subscription=before.subscription.model_copy(update=fields))


def quota(account, at):
    whole = access_rules.limits_of(account, PLANS).monthly_calls
    prorated = proration.prorated_quota(account, whole, at, PLANS.free_tiers)
    return prorated.calls if prorated else whole


def test_an_upgrade_on_the_last_day_buys_a_day_of_the_larger_quota():
    account = moved(subscriber("small", day(-40)), day(30), tier="large")
    assert proration.prorated_quota(account, 30000, day(30), []).month == date(2027, 6, 1)
    assert quota(account, day(30)) == 2900 + 1000
    assert quota(moved(account, day(30.5), next_tier="small"), day(30.5)) == 3900
    assert proration.prorated_quota(account, 30000, day(31), []) is None


def test_a_first_month_is_partial_and_never_empty():
    assert quota(subscriber("small", day(21)), day(25)) == 1000
    last_moment = day(31) - timedelta(milliseconds=1)
    assert quota(subscriber("small", last_moment), last_moment) == 1


def test_time_with_no_subscription_counts_nothing_however_late_the_news():
    account = subscriber("small", day(-40), cancel_at=day(6))
    assert quota(account, day(2)) == 3000
    account = moved(account, day(8), status="cancelled")
    assert quota(changed(account, day(23), subscription=paid("small", day(21))), day(23)) == 1500


def test_a_downgrade_counts_from_the_end_of_the_period():
    account = subscriber("large", day(-40), next_tier="small", period_end=day(1))
    assert quota(moved(account, day(1.1), tier="small", next_tier=None), day(2)) == 3000


@pytest.mark.parametrize("status", ["past_due", "unpaid"])
def test_an_overdue_account_keeps_its_share(status):
    account = moved(subscriber("small", day(-40)), day(5), status=status)
    assert quota(moved(account, day(20), status="active"), day(20)) == 3000


def test_what_an_operator_set_is_whole_and_counts_for_its_time_afterwards():
    made = opened(day(11), assignment=Assignment(tier="small", since=day(11)))
    assert quota(made, day(12)) == 3000
    bought = changed(made, day(21), assignment=None, subscription=paid("large", day(21)))
    assert quota(bought, day(21)) == 2000 + 10000

    raised = changed(subscriber("small", day(11)), day(12), own_limits=Limits(monthly_calls=6000))
    assert quota(raised, day(12)) == 6000
    upgraded = changed(raised, day(21), own_limits=Limits(), subscription=paid("large", day(11)))
    assert quota(upgraded, day(21)) == 2000 + 10000

    trial = Assignment(tier="large", since=day(11))
    account = changed(subscriber("small", day(-40)), day(11), assignment=trial)
    assert quota(account, day(11)) == 30000
    assert quota(changed(account, day(12), assignment=None), day(12)) == 2900 + 1000


@pytest.mark.parametrize("imported_as", ["small", "large"])
def test_an_imported_subscriber_has_paid_for_the_whole_month(imported_as):
    account = opened(day(20), assignment=Assignment(tier=imported_as, since=None))
    linked = changed(account, day(21), assignment=None, subscription=paid("small", day(-400)))
    assert quota(linked, day(21)) == 3000


@given(st.dictionaries(st.integers(-20, 30), st.sampled_from(list(QUOTAS)), max_size=12))
def test_the_quota_is_the_sum_of_each_day_s_share(changes):
    account, tier, calls = subscriber("small", day(-40)), "small", Fraction(0)
    for number in range(-20, 31):
        new = changes.get(number, tier)
        if new is None:
            account = moved(account, day(number), status="cancelled")
        elif tier is None:
            account = changed(account, day(number), subscription=paid(new, day(number)))
        else:
            account = moved(account, day(number), tier=new)
        tier = new
        if number >= 1:
            calls += Fraction(QUOTAS[tier], 30)
    if QUOTAS[tier]:
        assert quota(account, day(30)) == math.ceil(calls)
        assert quota(account, day(31)) == QUOTAS[tier]


def test_a_tier_that_was_never_known_is_not_unlimited():
    stranger = subscriber("unheard_of", day(1))
    assert access_rules.plan_of(stranger, PLANS) == Plan(limits=Limits(monthly_calls=600))
    all_paid = Plans(config(CONFIG.replace('"0", monthly', '"99", monthly')))
    assert access_rules.plan_of(stranger, all_paid) == Plan(limits=Limits(monthly_calls=3000))
    stranger.last_plan = Plan(limits=Limits(daily_calls=7))
    assert access_rules.limits_of(stranger, PLANS) == Limits(daily_calls=7)
    assert access_rules.limits_of(subscriber("boundless", day(1)), PLANS) == Limits()


def test_the_digest_of_the_plans_follows_all_that_a_grant_is_made_from():
    texts = [
        CONFIG,
        CONFIG.replace("3000,", "3001,"),
        CONFIG.replace("seats = 1", "seats = 2"),
        CONFIG.replace('"90"', '"0"'),
        CONFIG.replace('"0.01"', '"0.02"'),
        CONFIG + "[billing]\nprorate_quota = true",
    ]
    assert len({config(text).plans_digest for text in texts}) == len(texts)
    assert config(CONFIG.replace('"90"', '"91"')).plans_digest == PLANS.digest


@pytest.mark.parametrize(
    ("assigned", "subscription", "expected"),
    [
        (True, None, "portal"),
        (True, {"status": "unpaid"}, "none"),
        (True, {"status": "cancelled"}, "portal"),
        (False, {"plan_changes": "api"}, "api"),
    ],
)
def test_where_the_tier_can_be_changed(assigned, subscription, expected):
    account = opened(day(1))
    if assigned:
        account.assignment = Assignment(tier="large", since=day(1))
    if subscription:
        account.subscription = paid("small", day(1), **subscription)
    assert access_rules.account_grant(account, PLANS).plan_changes == expected


def test_a_month_on_free_tiers_alone_has_the_whole_quota():
    assert quota(subscriber("free", day(30)), day(30)) == 600
    assert quota(moved(subscriber("boundless", day(5)), day(21), tier="free"), day(21)) == 600
    left = moved(subscriber("free", day(-40)), day(5), status="cancelled")
    assert quota(changed(left, day(21), subscription=paid("free", day(21))), day(21)) == 600
    paid_last_month = moved(subscriber("small", day(-40)), day(-5), status="cancelled")
    back = changed(paid_last_month, day(21), subscription=paid("free", day(21)))
    assert quota(back, day(21)) == 600


def test_a_month_with_a_paid_tier_in_it_is_shared():
    assert quota(moved(subscriber("small", day(-40)), day(21), tier="free"), day(21)) == 2000 + 200
    assert quota(moved(subscriber("daily", day(-40)), day(21), tier="free"), day(21)) == 200


def test_a_late_upgrade_from_a_free_tier_never_lowers_the_quota():
    assert quota(moved(subscriber("free", day(28)), day(30), tier="small"), day(30)) == 580 + 100


@pytest.mark.parametrize(
    ("tier", "subscription", "tiers", "expected"),
    [
        ("small", {}, "", True),
        ("small", {"plan_changes": "api"}, "", True),
        ("small", {"plan_changes": "none"}, "", False),
        ("large", {}, "", False),
        ("large", {}, 'huge = { price = "500", monthly_calls = 90000 }', True),
        ("large", {}, 'huge = { price = "500", monthly_calls = 90000, self_serve = false }', False),
        ("large", {}, 'dearer = { price = "500", monthly_calls = 100 }', False),
        ("small", None, "", True),
        ("large", None, "", False),
    ],
)
def test_whether_a_larger_plan_can_be_bought(tier, subscription, tiers, expected):
    if subscription is None:
        account = opened(day(1), assignment=Assignment(tier=tier, since=day(1)))
    else:
        account = subscriber(tier, day(1), **subscription)
    catalog = config(CONFIG + tiers)
    assert access_rules.can_upgrade(account, Plans(catalog), catalog, "month") is expected


def matches(document, query):
    """As much of MongoDB's query language as the two filters use."""
    for path, wanted in query.items():
        value = document
        for name in path.split("."):
            value = (value or {}).get(name)
        if path == "$or":
            met = any(matches(document, each) for each in wanted)
        elif isinstance(wanted, dict):
            met = value != wanted["$ne"]
        else:
            met = value == wanted
        if not met:
            return False
    return True


@pytest.mark.parametrize("suspended", [False, True])
@pytest.mark.parametrize("assignment", [None, Assignment(tier="large", since=None)])
def test_an_operators_filters_agree_with_an_accounts_status_and_tier(assignment, suspended):
    subscriptions = [paid("small", day(1), status=each) for each in get_args(SubscriptionStatus)]
    if assignment:
        subscriptions.append(None)
    for subscription in subscriptions:
        account = opened(
            day(1), subscription=subscription, assignment=assignment, suspended=suspended
        )
        stored = account.to_document()
        statuses = [each for each in get_args(Status) if matches(stored, status_filter(each))]
        tiers = [each for each in config().tiers if matches(stored, tier_filter(each))]
        assert statuses == [access_rules.status_of(account)]
        assert tiers == [access_rules.tier_of(account)]


def test_an_imported_tier_that_stripe_corrects_adds_nothing_to_the_quota():
    imported = opened(day(21), assignment=Assignment(tier="large", since=None))
    linked = changed(imported, day(21.01), assignment=None, subscription=paid("small", day(-90)))
    assert quota(linked, day(22)) == 3000
    linked = changed(imported, day(21.01), assignment=None, subscription=paid("small", day(11)))
    assert quota(linked, day(22)) == 2000


def test_a_prepaid_tier_gets_no_share_of_a_quota():
    text = CONFIG.replace("[tiers]", "billing = { prorate_quota = true }\n[tiers]")
    plans = Plans(config(text + 'prepaid = { price = "5", monthly_calls = 0 }'))
    now = clock.now()
    grant = access_rules.account_grant(subscriber("prepaid", now), plans)
    assert grant.limits_on(now.date()).monthly_calls == 0
