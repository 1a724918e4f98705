"""Overage reaches an invoice to the cent, and once."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.bus import wrap
from keytoll_contracts.billing import CatchUpUsage, SettleOverage
from keytoll_contracts.support import SetAccount
from tests.billing import subscribers
from tests.billing.subscribers import (
    at_once,
    billed,
    call,
    cancel_now,
    change_tier,
    control,
    finish_renewal,
    in_portal,
    invoices,
    notice_kinds,
    overage_items,
    reconcile,
    renew,
    report,
    settle,
    start_renewal,
    stored,
    usage,
    use,
    wait_notice,
    wait_standing,
)
from tests.customers import assert_problem, made_by_operator, paid_by_checkout, pay
from tests.messages import fates, publish
from tests.waiting import wait_for

TODAY = datetime.now(UTC).date()


def on_tier(stack, tier):
    """Once billing has seen the period begin, or it would bill at its first look."""
    customer = subscribers.on_tier(stack, tier)
    wait_for(lambda: stored(customer).get("billed_period"))
    return customer


def renew_and_wait(customer):
    period = wait_for(lambda: stored(customer).get("billed_period"))
    renew(customer)
    wait_for(lambda: stored(customer)["billed_period"] != period)


def test_100_calls_past_the_starter_quota_are_4_dollars_on_the_renewal(stack):
    customer = paid_by_checkout(stack, "starter")
    customer.set_limits(monthly_calls=3)
    use(customer, 103)
    draft = start_renewal(customer)
    wait_for(lambda: billed(customer))
    assert finish_renewal(customer, draft).amount_paid == 4900 + 400
    renew_and_wait(customer)
    assert billed(customer) == [400]


def test_each_call_has_the_price_of_its_moment_and_fractions_carry(stack):
    customer = on_tier(stack, "tiny")
    use(customer, 5 + 3)
    change_tier(customer, "tiny_plus")
    use(customer, 5 + 7)  # the five within the old quota carry, and its overage does not
    renew_and_wait(customer)
    assert billed(customer) == [13]  # 3 x 4 + 7 x 0.25
    use(customer, 1)
    renew_and_wait(customer)
    assert billed(customer) == [13, 1]


def test_settle_invoices_now_and_carries_what_is_too_small(stack):
    customer = paid_by_checkout(stack, "tiny")
    use(customer, 5 + 12)
    assert (settle(customer).outcome, billed(customer)) == ("carried", [])
    use(customer, 1)
    printed = json.loads(stack.cli("billing", "settle", "--json").stdout)
    (mine,) = [each for each in printed["accounts"] if each["account_id"] == customer.id]
    assert (mine["outcome"], mine["amount"]) == ("invoiced", "0.52")
    assert stack.stripe.invoices.retrieve(mine["invoice_id"]).amount_paid == 52
    assert (settle(customer), billed(customer)) == (None, [52])


def test_settlements_that_race_a_renewal_bill_once(stack):
    customer = on_tier(stack, "tiny")
    report(customer, 25)
    at_once(lambda work: work(customer), [settle, renew_and_wait, settle, settle])
    assert billed(customer) == [100]


def test_late_repeated_and_reordered_reports_across_a_months_end(stack):
    customer = on_tier(stack, "tiny")
    last_day = TODAY.replace(day=1) - timedelta(days=1)
    report(customer, 10, last_day)
    report(customer, 2, TODAY.replace(day=1))
    renew_and_wait(customer)
    for counted, returned in ((15, 1), (12, 0), (15, 1)):
        report(customer, counted, last_day, returned)
    report(customer, 3, last_day, life="after_a_loss")
    renew_and_wait(customer)
    assert billed(customer) == [12 * 4, (4 + 3) * 4]


def test_calls_given_back_after_their_bill_come_off_the_next(stack):
    customer = on_tier(stack, "tiny")
    report(customer, 10)
    renew_and_wait(customer)
    report(customer, 10, returned=4)
    renew_and_wait(customer)
    report(customer, 15, returned=4)
    renew_and_wait(customer)
    assert billed(customer) == [40, 4]


def test_a_cancellation_brings_a_final_invoice_and_late_usage_another(stack):
    customer = paid_by_checkout(stack, "tiny")
    use(customer, 5 + 20)
    cancel_now(customer)
    wait_for(lambda: invoices(customer)[0].amount_paid == 80)
    report(customer, 15)
    reconcile(stack)
    assert (invoices(customer)[0].amount_paid, billed(customer)) == (60, [80, 60])


def test_a_pending_item_is_collected_when_no_renewal_is_left_to_take_it(stack):
    customer = on_tier(stack, "tiny")
    report(customer, 20)
    with stack.webhooks("drop"):
        renew(customer)
        reconcile(stack)
    assert [(item.amount, item.invoice) for item in overage_items(customer)] == [(80, None)]
    in_portal(customer, action="cancel")
    renew(customer)
    wait_for(lambda: invoices(customer)[0].amount_paid == 80)
    assert billed(customer) == [80]


@pytest.mark.parametrize("was_pending", [False, True])
def test_overage_is_moved_off_a_draft_that_a_cancellation_strands(stack, was_pending):
    customer = on_tier(stack, "tiny")
    report(customer, 20)
    if was_pending:
        with stack.webhooks("drop"):
            renew(customer)
            reconcile(stack)
        assert [item.invoice for item in overage_items(customer)] == [None]
    draft = start_renewal(customer)
    wait_for(lambda: billed(customer))
    cancel_now(customer)
    wait_for(lambda: invoices(customer)[0].amount_paid == 80)
    assert billed(customer) == [80]
    assert stack.stripe.invoices.retrieve(draft).total == 500


def test_a_small_sum_at_the_end_waits_for_the_customers_return(stack):
    customer = on_tier(stack, "tiny")
    use(customer, 5 + 2)
    cancel_now(customer)
    wait_for(lambda: (stored(customer)["billed_period"] or "").endswith("ended"))
    assert billed(customer) == []
    change_tier(customer, "tiny")
    wait_for(lambda: not stored(customer)["billed_period"].endswith("ended"))
    renew_and_wait(customer)
    assert billed(customer) == [8]


def test_a_crash_after_stripes_answer_and_a_retry_a_day_later_bill_once(stack):
    customer = on_tier(stack, "tiny")
    report(customer, 100)
    ledger = stack.mongo.keytoll_billing.ledger
    with stack.fault("stripe", delay=30, after=True, method="POST", path="/v1/invoiceitems"):
        start_renewal(customer)
        wait_for(lambda: billed(customer))
        with stack.down("billing"):
            assert ledger.find_one({"account_id": customer.id})["state"] == "intended"
            control(stack, "idempotency/forget")
    wait_for(lambda: ledger.find_one({"account_id": customer.id, "state": "invoiced"}))
    assert (settle(customer), billed(customer)) == (None, [400])


@pytest.mark.parametrize("did_the_work", [False, True])
def test_a_500_that_stripe_remembers_neither_blocks_nor_doubles(stack, did_the_work):
    customer = on_tier(stack, "tiny")
    settle(customer)
    report(customer, 100)
    fault = {"status": 500, "remember": True, "after": did_the_work}
    with (
        stack.fault("stripe", method="POST", path="/v1/invoiceitems", **fault),
        pytest.raises(Refused, match="service_unavailable"),
    ):
        stack.ask(SettleOverage(after=customer.id[:-1]))
    assert settle(customer).outcome == "invoiced"
    assert (billed(customer), invoices(customer)[0].amount_paid) == ([400], 400)


def test_a_catch_up_never_overtakes_the_usage_queued_before_it(stack):
    customer = made_by_operator(stack, "tiny")
    pairs = [(wrap(usage(customer, 0)), wrap(CatchUpUsage())) for _ in range(150)]
    with stack.frozen("billing"):
        for pair in pairs:
            for envelope in pair:
                publish(stack, envelope)
    wait_for(lambda: fates(stack, "billing", pairs[-1][1].id))

    def in_order():
        log = stack.logs("billing")
        return all(0 < log.find(counts.id) < log.find(catch_up.id) for counts, catch_up in pairs)

    wait_for(in_order)


def test_overage_with_no_stripe_customer_is_reported_and_never_billed(stack):
    customer = made_by_operator(stack, "tiny")
    use(customer, 5 + 20)
    reported = settle(customer)
    assert (reported.outcome, reported.micros) == ("unbillable", 800_000)
    body = {"email": customer.email, "tier": "tiny"}
    pay(stack, customer.api.post("/auth/checkout", json=body).json()["checkout_url"])
    wait_for(lambda: stored(customer).get("billed_period"))
    wait_standing(customer, "tiny", "active")
    use(customer, 1)
    renew_and_wait(customer)
    assert billed(customer) == [4]
    assert (notice_kinds(customer), wait_notice(customer, "overage_waived").micros) == (
        ["overage_waived"],
        800_000,
    )


def test_an_operators_tier_with_no_subscription_is_invoiced_once_a_month(stack):
    customer = on_tier(stack, "tiny")
    cancel_now(customer)
    wait_standing(customer, "tiny", "cancelled")
    wait_for(lambda: (stored(customer)["billed_period"] or "").endswith("ended"))
    customer.operate(SetAccount(account=customer.email, tier="tiny"))
    report(customer, 20)
    reconcile(stack)
    assert billed(customer) == []
    report(customer, 5, TODAY.replace(day=1) - timedelta(days=1))
    reconcile(stack)
    assert billed(customer) == [100]


def test_racing_calls_stop_at_the_spend_cap_and_the_invoice_is_within_it(stack):
    customer = on_tier(stack, "tiny")
    assert customer.api.put("/v1/account/spend-cap", json={"amount": "0.62"}).status_code == 200
    answers = at_once(lambda _: stack.client(customer.key).get("/v1/echo"), range(40))
    assert sorted(each.status_code for each in answers) == [200] * (5 + 15) + [402] * 20
    assert_problem(call(customer), 402, "spend_cap_reached")
    assert settle(customer).micros == 600_000
    assert billed(customer) == [60]

    customer.api.put("/v1/account/spend-cap", json={"amount": None})
    use(customer, 1)
