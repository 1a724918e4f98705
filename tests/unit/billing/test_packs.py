"""What has become of a purchase, and what it is worth."""

from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_billing.packs import rules
from keytoll_billing.packs.records import PackPurchase
from keytoll_billing.stripe_api.events import LISTED_EVENTS
from keytoll_billing.stripe_api.models import Order, PackPayment

NOW = datetime(2027, 3, 10, tzinfo=UTC)
HOUR = timedelta(hours=1)


def purchase(units=10_000, expires_days=None, **fields):
    order = Order("pack_1", "acct_1", "small", units, 10_000_000, expires_days)
    return rules.new_purchase(order, NOW).model_copy(update=fields)


def paid(total=1000, **fields):
    return rules.after(purchase(**fields), PackPayment("paid", "in_1", "pi_1", total, NOW), NOW)


@pytest.mark.parametrize(
    ("status", "fields", "abandoned"),
    [
        ("draft", {}, True),
        ("payable", {}, True),
        ("payable", {"payable_until": NOW + HOUR}, False),
        ("payable", {"payable_until": NOW}, True),
        ("payable", {"payable_until": NOW + HOUR, "processing": True}, True),
        ("payable", {"by_checkout": True}, False),
        ("processing", {}, False),
        ("paid", {}, False),
    ],
)
def test_an_invoice_stays_only_while_someone_may_pay_it(status, fields, abandoned):
    assert rules.is_abandoned(purchase(**fields), PackPayment(status), NOW) is abandoned


@pytest.mark.parametrize(
    ("known", "attempted", "reason"),
    [
        (None, False, "not_charged"),
        (None, True, "declined"),
        ("needs_holder", True, "needs_holder"),
    ],
)
def test_a_failure_is_the_cards_only_if_it_was_tried(known, attempted, reason):
    failed = rules.after(purchase(failure=known), PackPayment("closed", attempted=attempted), NOW)
    assert (failed.state, failed.failure, failed.review_at) == ("failed", reason, None)


def test_a_slow_payment_is_looked_at_daily_however_many_events_come():
    slow = rules.after(purchase(), PackPayment("processing"), NOW)
    assert rules.after(slow, PackPayment("processing"), NOW + HOUR) == slow
    later = rules.after(slow, PackPayment("processing"), NOW + 24 * HOUR)
    assert later.review_at == NOW + 48 * HOUR


def test_expiry_counts_from_the_payment_and_a_share_includes_tax():
    told = rules.describe(paid(total=1200, expires_days=30, refunded=300))
    assert (told.expires_at, told.refunded_units) == (NOW + timedelta(days=30), 2500)


@given(st.integers(1, 10**15), st.integers(50, 10**8), st.data())
def test_what_is_kept_is_what_is_still_paid_for_to_within_a_unit(units, total, data):
    refunded = data.draw(st.integers(0, total))
    disputed = data.draw(st.integers(0, 2 * total))
    kept = rules.describe(paid(total, units=units, refunded=refunded, disputed=disputed)).units_kept
    still_paid = max(total - refunded - disputed, 0)
    assert (kept - 1) * total < units * still_paid <= kept * total


def test_a_version_grows_past_those_that_a_restore_has_lost():
    lost = rules.next_version(purchase(version=rules.next_version(purchase(), NOW)), NOW)
    assert rules.next_version(purchase(), NOW + HOUR) > lost


def test_a_purchase_is_stored_whole():
    assert PackPurchase.from_document(paid().to_document()) == paid()


def test_the_reconcile_lists_no_more_types_of_event_than_stripe_allows():
    assert len(LISTED_EVENTS) <= 20
