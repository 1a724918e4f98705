"""The rule that decides tier, status and notices."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keytoll_billing.customers.records import OperatorSettings
from keytoll_billing.stripe_api.models import Phase, Schedule, StripeSnapshot, SubscriptionItem
from keytoll_billing.subscriptions import corrections, payments
from keytoll_billing.subscriptions.rules import decide, portal_mode
from tests.unit.billing.snapshots import (
    AGENCY,
    CONFIG,
    DAY,
    FREE,
    GROWTH,
    HAND_MADE,
    NOW,
    PRO,
    REMOVED,
    YEARLY,
    change,
    decided,
    failed,
    invoice,
    kinds,
    new_customer,
    subscription,
)

ON_PRO = decided(subscription(PRO))


@pytest.mark.parametrize(
    ("in_stripe", "status"),
    [("trialing", "active"), ("paused", "unpaid"), ("a_status_yet_to_be_invented", "unpaid")],
)
def test_only_known_good_statuses_are_let_in(in_stripe, status):
    assert decided(subscription(status=in_stripe)).access == ("pro", status)


def first(status, **fields):
    return invoice(status, "subscription_create", **fields)


@pytest.mark.parametrize(
    ("status", "invoices", "verdict"),
    [
        ("active", [], "settled"),
        ("incomplete", [first("open")], "waiting"),
        ("incomplete_expired", [first("void")], "failed"),
        ("active", [change("paid", PRO, AGENCY), first("open")], "waiting"),
        ("active", [invoice("draft"), first("uncollectible")], "failed"),
        ("active", [invoice("paid"), first("void")], "settled"),
        ("active", [first("open", on_terms=True)], "settled"),
    ],
)
def test_the_first_payment(status, invoices, verdict):
    assert payments.first_payment(subscription(status=status), invoices) == verdict


def test_grace_runs_from_the_first_failure_since_the_last_renewal_that_was_paid():
    invoices = [
        failed(1),
        change("paid", FREE, PRO, 20),
        failed(31),
        invoice("paid", days_ago=61),
        failed(91),
    ]
    published = decided(subscription(status="past_due"), *invoices).customer.subscription
    assert (published.status, published.grace_until) == ("past_due", NOW - 28 * DAY)


def test_a_paid_period_is_served_though_an_older_renewal_is_open():
    decision = decided(subscription(), invoice("paid", days_ago=12), failed(40))
    published = decision.customer.subscription
    assert (published.status, published.grace_until) == ("past_due", NOW + 22 * DAY)
    assert kinds(decision) == ["invoice_unpaid"]


def test_a_renewal_of_nothing_does_not_clear_an_open_one():
    decision = decided(subscription(FREE), invoice("paid", total=0), failed(31))
    assert decision.customer.subscription.grace_until == NOW - 28 * DAY


def test_a_debit_that_never_settles_is_overdue_after_two_weeks():
    debit = invoice("open", attempted=True)
    waiting = decided(subscription(), debit, before=ON_PRO)
    assert (waiting.access.status, waiting.review_at) == ("active", NOW + 14 * DAY)
    assert (
        decided(subscription(), debit, before=waiting, now=waiting.review_at).access.status
        == "past_due"
    )


def test_a_renewal_that_is_written_off_is_unpaid_until_the_next_is_paid():
    written_off = invoice("uncollectible", days_ago=12, attempted=True)
    assert decided(subscription(), written_off).customer.subscription.grace_until == NOW - 9 * DAY
    assert decided(subscription(), invoice("paid"), written_off).access.status == "active"


@pytest.mark.parametrize(
    ("prices", "kind"),
    [
        ((HAND_MADE,), "unknown_price"),
        ((HAND_MADE, PRO), "several_items"),
        ((AGENCY, PRO), "several_items"),
    ],
)
def test_a_surprise_keeps_the_last_known_tier(prices, kind):
    decision = decided(subscription(*prices, status="unpaid"), before=ON_PRO)
    assert (decision.access, kinds(decision)) == (("pro", "unpaid"), [kind])


def test_a_tier_that_was_removed_is_kept_with_a_notice():
    decision = decided(subscription(REMOVED))
    assert (decision.access, kinds(decision)) == (("removed", "active"), ["missing_tier"])


def test_unpaid_upgrades_leave_the_last_tier_that_was_paid():
    invoices = [
        change("open", GROWTH, AGENCY),
        change("void", PRO, GROWTH, 1),
        change("paid", FREE, PRO, 2),
    ]
    decision = decided(subscription(AGENCY), *invoices)
    assert (decision.access, decision.correction) == (("pro", "active"), None)


def test_a_declined_upgrade_does_not_undo_the_same_upgrade_by_the_seller():
    declined = change("void", PRO, AGENCY)
    seen = decided(subscription(PRO), declined, before=ON_PRO)
    assert decided(subscription(AGENCY), declined, before=seen).access.tier == "agency"


def test_two_quick_switches_in_the_portal_are_charged_back_to_the_served_price():
    on_agency = decided(subscription(AGENCY))
    switches = [change("paid", FREE, PRO), change("paid", AGENCY, FREE, 1)]
    undo = decided(subscription(PRO), *switches, before=on_agency).correction
    assert (type(undo), undo.price_id, undo.as_of) == (
        corrections.UndoSwitch,
        AGENCY.id,
        NOW - DAY,
    )


def test_only_a_subscription_that_moves_to_a_monthly_quota_gets_a_new_date():
    assert decided(subscription(GROWTH)).correction is None  # as it was imported
    moved = decided(subscription(GROWTH), before=ON_PRO)
    april = datetime(2030, 4, 1, tzinfo=UTC)
    assert moved.correction.change.at == moved.customer.subscription.period_end == april


@pytest.mark.parametrize("status", ["active", "unpaid"])
def test_a_renewal_drafted_while_unpaid_is_collected_once_the_debt_is_paid(status):
    unpaid = decided(subscription(status="unpaid"), failed(40), before=ON_PRO)
    draft = invoice("draft", days_ago=12, collecting=False)
    correction = decided(
        subscription(status=status), draft, invoice("paid", days_ago=40), before=unpaid
    ).correction
    assert (type(correction), correction.invoice_id) == (corrections.CollectDraft, draft.id)


@pytest.mark.parametrize("status", ["past_due", "unpaid"])
@pytest.mark.parametrize(
    "next_renewal",
    [invoice("draft", collecting=True), invoice("open", on_terms=True, due_at=NOW + DAY)],
    ids=["a draft", "not due"],
)
def test_paying_a_debt_lets_the_account_in_before_the_next_renewal_is_paid(status, next_renewal):
    overdue = decided(subscription(status=status), failed(30), before=ON_PRO)
    invoices = next_renewal, invoice("paid", days_ago=30)
    paid = decided(subscription(status=status), *invoices, before=overdue)
    assert paid.customer.subscription.status == "active"


@pytest.mark.parametrize(
    ("operator", "stripe", "access", "mode"),
    [
        ({}, subscription(), ("pro", "active"), "full"),
        ({}, subscription(YEARLY), ("pro", "active"), "pay_or_cancel"),
        ({}, subscription(status="unpaid"), ("pro", "unpaid"), "pay_or_cancel"),
        ({}, subscription(cancel_at=NOW + DAY), ("pro", "active"), "pay"),
        (
            {"assigned_tier": "agency"},
            subscription(status="unpaid"),
            ("agency", "active"),
            "pay_or_cancel",
        ),
        (
            {"assigned_tier": "agency", "suspended": True},
            subscription(),
            ("agency", "suspended"),
            "cancel",
        ),
    ],
)
def test_what_an_operator_set_outranks_stripe_and_limits_the_portal(operator, stripe, access, mode):
    customer = new_customer(operator=OperatorSettings(**operator))
    decision = decide(CONFIG, StripeSnapshot((stripe,)), customer, NOW)
    assert (decision.access, portal_mode(decision)) == (access, mode)


prices = st.sampled_from(
    [FREE, PRO, GROWTH, AGENCY, YEARLY, HAND_MADE, REMOVED, replace(HAND_MADE, amount=None)]
)
times = st.integers(-60, 60).map(lambda days: NOW + days * DAY)
names = st.sampled_from(["sub_1", "sub_2"])
phases = st.builds(Phase, times, st.tuples(prices), st.just((1,)), st.booleans())
subscriptions = st.builds(
    replace,
    st.just(subscription()),
    id=names,
    status=st.sampled_from(
        [
            "active",
            "active",
            "trialing",
            "past_due",
            "unpaid",
            "paused",
            "canceled",
            "incomplete",
            "new",
        ]
    ),
    items=st.lists(
        st.builds(SubscriptionItem, st.just("si"), prices, st.sampled_from([1, 3, None])),
        min_size=1,
        max_size=2,
    ).map(tuple),
    account_id=st.sampled_from([None, "acct_1"]),
    cancel_at=st.none() | times,
    on_terms=st.booleans(),
    collection_paused=st.booleans(),
    schedule=st.none()
    | st.builds(
        Schedule,
        st.just("sched"),
        st.sampled_from([None, "anchor", "downgrade"]),
        st.none() | phases,
        st.none() | times,
    ),
)
invoices = st.builds(
    replace,
    st.just(invoice("paid")),
    id=st.uuids().map(str),
    status=st.sampled_from(["draft", "open", "paid", "void", "uncollectible"]),
    reason=st.sampled_from(
        ["subscription_create", "subscription_cycle", "subscription_update", "manual"]
    ),
    subscription_id=names,
    total=st.sampled_from([-100, 0, 14900]),
    issued_at=times,
    due_at=st.none() | times,
    collecting=st.booleans(),
    attempted=st.booleans(),
    retry_planned=st.booleans(),
    credited=st.lists(prices, max_size=2).map(tuple),
    charged=st.lists(prices.map(lambda price: price.id), max_size=2).map(tuple),
)
snapshots = st.builds(
    StripeSnapshot,
    st.lists(subscriptions, max_size=2, unique_by=lambda each: each.id).map(tuple),
    st.lists(invoices, max_size=4).map(tuple),
    st.booleans(),
)


@settings(max_examples=120)
@given(st.lists(snapshots, min_size=1, max_size=3))
def test_every_history_of_states_has_an_answer_that_stripes_status_bounds(history):
    customer = new_customer()
    for snapshot in history:
        decision = decide(CONFIG, snapshot, customer, NOW)
        before, after = customer.subscription, decision.customer.subscription
        assert portal_mode(decision) in ("full", "pay_or_cancel", "pay")
        assert after == before or after.version == (before.version if before else 0) + 1
        if after and after.status in ("active", "past_due"):
            assert decision.live.stripe.status in ("active", "trialing", "past_due")
            assert (after.status == "past_due") == (after.grace_until is not None)
        customer = decision.customer


@given(subscriptions, st.lists(invoices, max_size=3))
def test_nothing_makes_an_account_active_while_a_failed_renewal_is_open(stripe, later):
    decision = decided(replace(stripe, id="sub_1"), *later, failed(5), before=ON_PRO)
    assert decision.access.status != "active"


def test_a_downgrade_that_moves_to_the_first_is_a_renewal_with_only_its_grace():
    facts = {"days_ago": 21, "starts_period": True, "attempted": True, "retry_planned": True}
    moved = replace(change("open", AGENCY, GROWTH, **facts), total=9000)
    decision = decided(
        subscription(GROWTH, status="past_due"), moved, before=decided(subscription(AGENCY))
    )
    assert decision.live.tier == "growth"
    assert decision.live.payment.grace_until == moved.issued_at + 3 * DAY


@pytest.mark.parametrize(("days_ago", "told"), [(13, []), (14, ["invoice_unpaid"])])
def test_a_debit_for_overage_that_never_arrives_is_a_notice(days_ago, told):
    debit = invoice("open", "manual", days_ago, attempted=True, is_overage=True)
    assert kinds(decided(subscription(), replace(debit, subscription_id=None))) == told


def test_a_paid_upgrade_on_top_of_an_unpaid_one_is_not_served():
    overdue = change("open", PRO, GROWTH, 2, on_terms=True, due_at=NOW - DAY)
    invoices = [change("paid", GROWTH, AGENCY, 1), overdue]
    decision = decided(subscription(AGENCY, on_terms=True), *invoices, before=ON_PRO)
    assert (decision.access.tier, decision.correction) == ("pro", None)
    assert kinds(decision) == ["invoice_unpaid"]


@pytest.mark.parametrize("status", ["open", "void"])
@pytest.mark.parametrize("price", [FREE, PRO, GROWTH])
def test_a_credit_for_time_that_was_never_paid_for_is_charged_back(status, price):
    invoices = [change("paid", AGENCY, price, 1), change(status, PRO, AGENCY, 2)]
    decision = decided(subscription(price), *invoices, before=ON_PRO)
    undo = decision.correction
    assert (decision.access.tier, undo.price_id, undo.as_of) == ("pro", AGENCY.id, NOW - DAY)
    assert undo.deferred == (status == "open")

    undone = decided(subscription(AGENCY), change("paid", price, AGENCY), *invoices, before=ON_PRO)
    assert undone.access.tier == "pro"
    assert isinstance(undone.correction, corrections.RestorePrice) == (status == "void")


def test_an_upgrade_on_top_of_a_voided_one_is_credited_back():
    invoices = [change("paid", GROWTH, AGENCY, 1), change("void", PRO, GROWTH, 2)]
    undo = decided(subscription(AGENCY), *invoices, before=ON_PRO).correction
    assert (undo.price_id, undo.deferred) == (GROWTH.id, False)


def test_an_upgrade_that_stays_open_past_its_period_is_a_notice():
    overdue = change("open", PRO, AGENCY, 20, on_terms=True, due_at=NOW - 15 * DAY)
    decision = decided(subscription(AGENCY), invoice("paid", days_ago=12), overdue)
    assert (decision.access, kinds(decision)) == (("agency", "active"), ["invoice_unpaid"])


def test_a_written_off_renewal_is_left_to_the_seller():
    decision = decided(subscription(), invoice("uncollectible", days_ago=12, attempted=True))
    assert kinds(decision) == ["invoice_unpaid"]
    assert decision.customer.subscription.plan_changes == "none"


def test_a_switch_that_was_charged_for_is_not_undone_as_a_downgrade():
    old_price = replace(AGENCY, id="price_from_before_a_rise", amount=1000)
    before = decided(subscription(old_price))
    decision = decided(subscription(PRO), change("paid", old_price, PRO), before=before)
    assert (decision.access.tier, decision.correction) == ("pro", None)
