"""POST /v1/account/tier."""

from datetime import datetime

from tests.billing.subscribers import (
    FAILS_WHEN_CHARGED,
    GOOD_CARD,
    ask_for,
    at_once,
    cancel_now,
    change_tier,
    gates_tier,
    in_portal,
    invoices,
    on_tier,
    renew,
    standing,
    stored,
    wait_standing,
)
from tests.customers import assert_problem, made_by_operator, paid_by_checkout
from tests.waiting import wait_for


def test_an_upgrade_is_charged_and_in_force_when_it_is_answered(stack):
    customer = paid_by_checkout(stack, "builder")
    assert gates_tier(customer) == "builder"
    assert change_tier(customer, "pro")["status"] == "changed"
    assert gates_tier(customer) == "pro"
    upgrade = invoices(customer)[0]
    assert (upgrade.billing_reason, upgrade.status) == ("subscription_update", "paid")
    assert 9990 <= upgrade.amount_paid <= 10000


def test_a_downgrade_takes_effect_at_the_periods_end(stack):
    customer = on_tier(stack, "agency")
    period_end = customer.subscriptions[0]["items"].data[0].current_period_end
    before = len(invoices(customer))
    change_tier(customer, "pro")
    answer = change_tier(customer, "builder")
    assert answer["status"] == "scheduled"
    assert datetime.fromisoformat(answer["effective_at"]).timestamp() == period_end
    assert (gates_tier(customer), len(invoices(customer))) == ("agency", before)
    renew(customer)
    wait_for(lambda: gates_tier(customer) == "builder")
    assert invoices(customer)[0].amount_paid == 4900


def test_the_same_tier_takes_back_a_downgrade_or_a_cancellation(stack):
    customer = on_tier(stack, "pro")
    change_tier(customer, "builder")
    assert change_tier(customer, "pro")["status"] == "unchanged"
    in_portal(customer, action="cancel")
    assert change_tier(customer, "pro")["status"] == "unchanged"
    assert renew(customer)["status"] == "active"
    assert invoices(customer)[0].amount_paid == 14900


def test_an_upgrade_replaces_a_planned_downgrade_and_a_decline_changes_nothing(stack):
    customer = on_tier(stack, "pro")
    in_portal(customer, action="card", card=FAILS_WHEN_CHARGED)
    change_tier(customer, "builder")
    before = len(invoices(customer))
    assert_problem(ask_for(customer, "agency"), 402, "card_declined")
    assert (gates_tier(customer), len(invoices(customer))) == ("pro", before)
    assert customer.subscriptions[0].schedule

    in_portal(customer, action="card", card=GOOD_CARD)
    change_tier(customer, "agency")
    renew(customer)
    assert invoices(customer)[0].amount_paid == 39900
    assert stored(customer)["subscription"]["next_tier"] is None


def test_racing_restarts_make_one_subscription_on_the_card_from_checkout(stack):
    customer = paid_by_checkout(stack, "builder")
    cancel_now(customer)
    answers = at_once(lambda _: ask_for(customer, "pro"), range(4))
    assert sorted(each.json()["status"] for each in answers) == ["restarted"] + ["unchanged"] * 3
    assert [each.status for each in customer.subscriptions] == ["active", "canceled"]
    assert gates_tier(customer) == "pro"


def test_a_declined_restart_can_be_tried_again_with_another_card(stack):
    customer = on_tier(stack, "builder")
    cancel_now(customer)
    in_portal(customer, action="card", card=FAILS_WHEN_CHARGED)
    assert_problem(ask_for(customer, "pro"), 402, "card_declined")
    wait_standing(customer, "builder", "cancelled")
    in_portal(customer, action="card", card=GOOD_CARD)
    assert change_tier(customer, "pro")["status"] == "restarted"


def test_with_no_card_the_answer_says_where_to_add_one(stack):
    customer = made_by_operator(stack, "builder")
    assert "no card" in assert_problem(ask_for(customer, "pro"), 402, "card_declined")["message"]
    assert standing(customer) == ("builder", "active")


def test_an_upgrade_cannot_clear_an_unpaid_invoice(stack):
    customer = on_tier(stack, "builder")
    renew(customer, paid=False)
    assert_problem(ask_for(customer, "pro"), 402, "subscription_inactive")
    assert customer.subscriptions[0].status == "past_due"


def test_a_retry_with_an_idempotency_key_gets_the_first_answer(stack):
    customer = on_tier(stack, "builder")
    request = {"json": {"tier": "pro"}, "headers": {"Idempotency-Key": "upgrade-1"}}
    first, second = (customer.api.post("/v1/account/tier", **request) for _ in range(2))
    assert first.json()["status"] == "changed"
    assert (second.json(), second.headers["idempotent-replayed"]) == (first.json(), "true")
