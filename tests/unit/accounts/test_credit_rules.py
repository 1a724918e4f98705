"""What a ledger adds up to, and when it warns, tops up or closes a grant."""

from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_accounts.credits import rules
from keytoll_accounts.credits.records import Adjustment, Grant, PackTerms, TopUpAttempt, Wallet
from keytoll_accounts.usage.records import MonthUsage
from keytoll_accounts.usage.rules import usage_on
from keytoll_catalog.packs import Pack
from keytoll_contracts.access import Totals
from keytoll_contracts.credits import AutoTopUp

NOW = datetime(2030, 3, 31, 23, 59, tzinfo=UTC)
DAY = timedelta(days=1)
SETTINGS = AutoTopUp(below=100, pack="small", monthly_limit_micros=25_000_000)


def grant(units, spent=0, taken_back=0, expires_at=None):
    adjustment = Adjustment(
        time=NOW, taken_back=taken_back, refunded_units=taken_back, disputed_units=0
    )
    return Grant(
        id="grant_0",
        account_id="acct_0",
        source="purchase",
        units=units,
        created_at=NOW,
        expires_at=expires_at,
        adjustments=[adjustment] if taken_back else [],
        spent={"a": Totals(counted=spent + 3, returned=5), "b": Totals(counted=2)},
    )


def test_the_balance_is_what_is_unspent_and_unexpired_less_shortfalls_and_debt():
    grants = [
        grant(100, spent=30),
        grant(100, spent=10, expires_at=NOW),
        grant(100, spent=60, taken_back=50, expires_at=NOW - DAY),
        grant(-7),
    ]
    wallet = Wallet(id="acct_0", debt={"a": Totals(counted=9, returned=6)})
    assert rules.balance(wallet, grants, NOW) == 70 + 0 - 10 - 7 - 3
    assert [each.units for each in rules.for_the_gate(wallet, grants).grants] == [100, 100, 50, -7]


@given(st.integers(-9, 9), st.integers(0, 9), st.integers(0, 9), st.none() | st.integers(-2, 2))
def test_closing_a_grant_never_changes_the_balance(units, spent, taken_back, days):
    one = grant(units, spent, taken_back, None if days is None else NOW + days * DAY)
    rules.review(one, NOW)
    worth = [rules.remaining(one, NOW + later * DAY) for later in (0, 5)]
    assert one.open == (worth != [0, 0])
    if one.open and worth[1] == 0:  # it will expire, and must be looked at again then
        assert one.review_at > one.expires_at


@pytest.mark.parametrize(
    ("warned", "units", "due"),
    [
        ([], 201, None),
        ([], 200, "low"),
        ([], 0, "empty"),
        (["low"], 1, None),
        (["low"], -5, "empty"),
        (["empty"], 1, None),  # a call that failed was given back
    ],
)
def test_each_warning_goes_once(warned, units, due):
    assert rules.warning_due(Wallet(id="acct_0", filled_to=1000, warned=warned), units) == due


def test_an_account_that_never_had_credits_is_not_warned_of_its_debt():
    assert rules.warning_due(Wallet(id="acct_0"), -5) is None


def test_a_top_up_is_wanted_only_under_the_threshold_and_one_at_a_time():
    wallet = Wallet(id="acct_0", auto_top_up=SETTINGS)
    assert [rules.wants_top_up(wallet, units, NOW) for units in (100, 99)] == [False, True]
    attempt = TopUpAttempt(id="top_0", pack="small", price_micros=1, started_at=NOW, resend_at=NOW)
    for change in ({"attempt": attempt}, {"paused_until": NOW + DAY}, {"auto_top_up": None}):
        assert not rules.wants_top_up(wallet.model_copy(update=change), 0, NOW)


def test_the_limit_is_by_calendar_month_and_a_failure_frees_only_its_own_month():
    wallet, price, april = Wallet(id="acct_0", auto_top_up=SETTINGS), 10_000_000, NOW + DAY
    for _ in range(2):
        assert rules.is_within_limit(wallet, price, NOW)
        rules.count_towards_limit(wallet, price, NOW)
    assert not rules.is_within_limit(wallet, price, NOW)
    assert rules.is_within_limit(wallet, 5_000_000, NOW)
    rules.count_towards_limit(wallet, price, april)
    rules.take_off_limit(wallet, price, counted_at=NOW)
    assert rules.bought_in_month(wallet, april) == price
    rules.take_off_limit(wallet, price, counted_at=april)
    assert rules.bought_in_month(wallet, april) == 0


def test_a_unit_that_repaid_a_debt_is_counted_on_the_day_it_was_used():
    month = MonthUsage(
        id="acct_0|2030-03",
        expires_at=NOW,
        tallies={"a|1|quota|0": {"counted": 10}, "a|2|overage|40000": {"counted": 6}},
        credit_tallies={"a|1|credits": {"counted": 8, "returned": 1}, "a|2|repaid": {"counted": 4}},
    )
    first, second = (usage_on(date(2030, 3, day), "acct_0", month) for day in (1, 2))
    assert (first.day_calls, second.day_calls, second.month_calls) == (17, 2, 19)
    assert (second.credit_units, second.quota_used, second.overage_calls) == (7, 10, 6)


@pytest.mark.parametrize(
    ("spent", "spent_now", "days_left", "lost"),
    [
        (9, 6, -1, 3),  # other funds paid for the 3 that were taken back
        (7, 6, -1, 1),
        (2, 2, -1, 0),  # they would have expired unspent
        (9, 9, -1, 0),  # nothing else has paid yet
        (9, 6, 1, 0),  # the grant itself can still be spent
    ],
)
def test_what_was_paid_twice_comes_back_after_the_grant_has_expired(
    spent, spent_now, days_left, lost
):
    expires_at = NOW + days_left * DAY
    pack = grant(9, spent, expires_at=expires_at)
    for newly_taken in (3, -3):
        change = {
            "taken_back": rules.taken_back(pack) + newly_taken,
            "overdrawn": rules.overdrawn_after(pack, newly_taken),
        }
        pack.adjustments.append(Adjustment(time=NOW, refunded_units=0, disputed_units=0, **change))
        pack.spent = grant(9, spent_now).spent
    assert rules.lost_to_expiry(pack, NOW) == lost


@pytest.mark.parametrize(
    ("pack", "reason"),
    [
        (Pack(price="10", units=100), None),
        (Pack(price="9", units=200), None),
        (Pack(price="11", units=200), "repriced"),
        (Pack(price="5", units=99), "repriced"),
        (None, "withdrawn"),
    ],
)
def test_a_top_up_buys_only_on_terms_as_good_as_those_agreed(pack, reason):
    wallet = Wallet(id="acct_0", agreed_terms=PackTerms(price_micros=10_000_000, units=100))
    assert rules.change_of_terms(wallet, pack) == reason
