"""What is owed, and what Stripe can charge."""

from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_billing.checkout.rules import can_prorate
from keytoll_billing.overage.records import Accrual, Entry, OverageCounter, SpendCap
from keytoll_billing.overage.rules import Balance
from keytoll_billing.reconcile.handlers import needs_full_round, plans_digest
from keytoll_billing.reconcile.records import ReconcileCursor
from keytoll_catalog import currencies
from tests.unit.billing.snapshots import CONFIG, DAY, NOW


def month(price_micros, calls, cap=None):
    totals = {"a": OverageCounter(price_micros=price_micros, counted=calls + 1, returned=1)}
    cap = SpendCap(at=NOW, micros=cap)
    return Accrual(
        id="a", account_id="a", month="", totals=totals, cap=cap, unbilled=True, revision=1
    )


@pytest.mark.parametrize(
    ("currency", "owed"),
    [
        ("usd", 750),
        ("jpy", 7),
        ("isk", 700),
        *((name, 7500) for name in ("kwd", "bhd", "jod", "omr", "tnd")),
    ],
)
def test_overage_is_rounded_down_to_what_stripe_can_charge(currency, owed):
    assert Balance([month(2_501_000, 3)], [], currency).owed == owed


@given(st.integers(0, 10**12), st.sampled_from(["usd", "jpy", "isk", "kwd"]))
def test_rounding_loses_less_than_one_step(micros, currency):
    amount, unit, step = (
        currencies.chargeable(micros, currency),
        currencies.micros_per_unit(currency),
        currencies.step(currency),
    )
    assert amount % step == 0 and 0 <= micros - amount * unit < step * unit


def test_a_spend_cap_bounds_only_its_own_month():
    assert Balance([month(40_000, 50, cap=1_000_000), month(40_000, 50)], [], "usd").owed == 300


@pytest.mark.parametrize(
    ("day", "hour", "prorated"), [(1, 0, True), (30, 20, True), (31, 0, False), (31, 23, False)]
)
def test_a_checkout_is_prorated_only_if_it_stays_chargeable_until_it_expires(day, hour, prorated):
    opens_at = datetime(2030, 3, day, hour, tzinfo=UTC)
    assert (
        can_prorate(CONFIG.tiers["growth"], "usd", opens_at, opens_at + timedelta(hours=23))
        is prorated
    )


def test_every_subscription_is_compared_monthly_and_when_the_tiers_change():
    cursor = ReconcileCursor(
        id="a", due_at=NOW, compared_at=NOW, compared_plans=plans_digest(CONFIG)
    )
    fewer = CONFIG.model_copy(update={"tiers": {"pro": CONFIG.tiers["pro"]}})
    assert not needs_full_round(CONFIG, cursor, NOW + 28 * DAY)
    assert needs_full_round(CONFIG, cursor, NOW + 29 * DAY)
    assert needs_full_round(fewer, cursor, NOW)


@pytest.mark.parametrize(
    ("state", "amount", "settled"),
    [
        ("invoiced", 107, True),
        ("waived", 150, True),
        ("invoiced", 106, False),
        ("waiting", 107, False),
    ],
)
def test_the_running_months_calls_do_not_make_an_earlier_month_due(state, amount, settled):
    accruals = [month(107_500, 10).model_copy(update={"month": m}) for m in ("2030-02", "2030-03")]
    entry = Entry(
        id="e",
        account_id="a",
        amount=amount,
        currency="usd",
        description="",
        created_at=NOW,
        state=state,
    )
    assert Balance(accruals, [entry], "usd").is_settled_before("2030-03") is settled
