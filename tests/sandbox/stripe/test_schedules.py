"""Subscription schedules."""

import pytest
import stripe

from tests.sandbox.stripe.stand_in import DAY, amounts, item_of, period_of


def halfway(subscription):
    return sum(period_of(subscription)) // 2


def test_a_phase_keeps_what_it_repeats_and_unsets_the_rest(box, v1):
    high, low, rate = box.price(3000), box.price(1000), box.tax_rate(10)
    item = {"price": high.id, "quantity": 2, "tax_rates": [rate], "metadata": {"a": "1"}}
    subscription = box.subscribe(
        high,
        items=[item],
        discounts=[box.coupon(percent_off=50)],
        collection_method="send_invoice",
        days_until_due=7,
    )
    kept = {
        "items": [item],
        "discounts": [{"discount": subscription.discounts[0]}],
        "collection_method": "send_invoice",
        "invoice_settings": {"days_until_due": 7},
    }
    schedule = box.plan(
        subscription, period_of(subscription)[1] + DAY, {"items": [{"price": low.id}]}, kept
    )
    assert schedule.phases[0]["items"][0].tax_rates[0].percentage == 10
    renewed = box.renew(subscription)
    assert (renewed.latest_invoice.total, renewed.latest_invoice.status) == (3300, "open")
    bare = box.renew(subscription)
    assert (bare.discounts, bare.collection_method) == ([], "charge_automatically")
    assert (item_of(bare).quantity, item_of(bare).tax_rates) == (1, [])


def test_leaving_the_card_out_of_the_current_phase_unsets_it(box, v1):
    price = box.price(1000)
    subscription = box.subscribe(price)
    [card] = v1.payment_methods.list({"customer": subscription.customer}).data
    v1.subscriptions.update(subscription.id, {"default_payment_method": card.id})
    following = {"items": [{"price": price.id}], "default_payment_method": card.id}
    box.plan(subscription, period_of(subscription)[1], following)
    assert box.fresh(subscription).default_payment_method is None
    assert box.renew(subscription).default_payment_method == card.id


@pytest.mark.parametrize(
    ("proration", "lines"), [("create_prorations", [-500, 3000]), ("none", [3000])]
)
def test_a_phase_in_mid_period_can_start_a_new_period(box, proration, lines):
    subscription = box.subscribe(box.price(1000))
    following = {
        "items": [{"price": box.price(3000).id}],
        "billing_cycle_anchor": "phase_start",
        "proration_behavior": proration,
    }
    box.plan(subscription, halfway(subscription), following)
    moved = box.renew(subscription)
    invoice = moved.latest_invoice
    assert (invoice.billing_reason, invoice.status) == ("subscription_update", "paid")
    assert amounts(invoice) == lines
    assert period_of(moved)[0] == moved.billing_cycle_anchor == halfway(subscription)
    renewed = box.renew(subscription)
    assert (renewed.schedule, amounts(renewed.latest_invoice)) == (None, [3000])


def test_otherwise_it_leaves_prorations_for_the_renewal(box):
    subscription = box.subscribe(box.price(1000))
    following = {"items": [{"price": box.price(3000).id}], "end_date": halfway(subscription) + DAY}
    box.plan(subscription, halfway(subscription), following)
    assert period_of(box.renew(subscription)) == period_of(subscription)
    assert amounts(box.renew(subscription).latest_invoice) == [-500, 1500, 3000]


def test_a_schedule_that_ends_in_a_cancellation(box, v1):
    price = box.price(1000)
    subscription = box.subscribe(price)
    following = {"items": [{"price": price.id}], "end_date": period_of(subscription)[1] + DAY}
    schedule = box.plan(subscription, period_of(subscription)[1], following, end_behavior="cancel")
    assert box.fresh(subscription).cancel_at is None
    assert box.renew(subscription).cancel_at == schedule.phases[1].end_date
    assert box.renew(subscription).status == "canceled"
    assert v1.subscription_schedules.retrieve(schedule.id).status == "completed"


def test_cancelling_a_schedule_cancels_its_subscription(box, v1):
    subscription = box.subscribe(box.price(1000))
    schedule = v1.subscription_schedules.create({"from_subscription": subscription.id})
    assert v1.subscription_schedules.cancel(schedule.id).status == "canceled"
    ended = box.fresh(subscription)
    assert (ended.status, ended.latest_invoice.total) == ("canceled", -1000)


def test_a_later_phase_is_checked_when_it_is_planned(box):
    price = box.price(1000)
    subscription = box.subscribe(price)
    following = {"items": [{"price": price.id}], "collection_method": "send_invoice"}
    with pytest.raises(stripe.InvalidRequestError, match="days_until_due"):
        box.plan(subscription, period_of(subscription)[1], following)
