"""A subscription's life through the API."""

from datetime import UTC, datetime

import pytest
import stripe

from keytoll_sandbox.stripe.subscriptions import periods
from tests.sandbox.stripe.stand_in import FAILING, item_of

PENDING = {"proration_behavior": "always_invoice", "payment_behavior": "pending_if_incomplete"}


def test_a_short_month_does_not_move_the_anchor():
    def at(month, day):
        return int(datetime(2027, month, day, tzinfo=UTC).timestamp())

    monthly = {"interval": "month"}
    assert periods.cycle_around(at(3, 1), at(1, 31), monthly, None) == (at(2, 28), at(3, 31))
    assert periods.configured_anchor(at(2, 10), {"day_of_month": 31}, monthly) == at(2, 28)
    assert periods.configured_anchor(at(2, 1), {"day_of_month": 1}, monthly) == at(2, 1)


def test_an_anchor_prorates_the_first_period(box):
    config = {"day_of_month": 1, "hour": 0, "minute": 0, "second": 0}
    subscription = box.subscribe(box.price(4900), billing_cycle_anchor_config=config)
    start, end = (
        item_of(subscription).current_period_start,
        item_of(subscription).current_period_end,
    )
    first = datetime.fromtimestamp(start, UTC).replace(day=1, hour=0, minute=0, second=0)
    assert subscription.latest_invoice.total == pytest.approx(
        4900 * (end - start) / (end - first.timestamp()), abs=0.5
    )
    renewed = box.renew(subscription)
    assert item_of(renewed).current_period_start == end
    assert datetime.fromtimestamp(item_of(renewed).current_period_end, UTC).day == 1
    assert renewed.latest_invoice.total == 4900


def test_a_first_payment_that_fails(box, v1):
    price = box.price(4900)
    with pytest.raises(stripe.CardError):
        box.subscribe(price, FAILING, payment_behavior="error_if_incomplete")
    with pytest.raises(stripe.InvalidRequestError, match="no attached payment source"):
        box.subscribe(price, None)
    assert not v1.subscriptions.list({"price": price.id, "status": "all"}).data
    subscription = box.subscribe(price, FAILING)
    assert subscription.status == "incomplete"
    box.use_card(subscription.customer, "pm_card_visa")
    v1.invoices.pay(subscription.latest_invoice.id)
    assert box.fresh(subscription).status == "active"


def test_a_trial_ends_in_a_full_invoice(box):
    subscription = box.subscribe(box.price(4900), trial_period_days=7)
    assert (subscription.status, subscription.latest_invoice.total) == ("trialing", 0)
    renewed = box.renew(subscription)
    assert (renewed.status, renewed.latest_invoice.amount_paid) == ("active", 4900)


@pytest.mark.parametrize(
    ("behavior", "invoices"),
    [
        ("always_invoice", [14900, 10000, 4900]),
        ("create_prorations", [24900, 4900]),
        ("none", [14900, 4900]),
    ],
)
def test_prorations(box, v1, behavior, invoices):
    subscription = box.subscribe(box.price(4900))
    box.renew(box.switch(subscription, box.price(14900), proration_behavior=behavior))
    listed = v1.invoices.list({"subscription": subscription.id}).data
    assert [invoice.amount_paid for invoice in listed] == invoices


def test_half_a_period_costs_half(box):
    subscription = box.subscribe(box.price(1000))
    item = item_of(subscription)
    middle = (item.current_period_start + item.current_period_end) // 2
    changed = box.switch(subscription, box.price(3000), proration_date=middle, **PENDING)
    assert [line.amount for line in changed.latest_invoice.lines.data] == [-500, 1500]


def test_an_unpaid_upgrade(box, v1):
    free, paid = box.price(0), box.price(4900)
    subscription = box.subscribe(free, FAILING)
    with pytest.raises(stripe.CardError):
        box.switch(subscription, paid, **PENDING | {"payment_behavior": "error_if_incomplete"})
    waiting = box.switch(subscription, paid, **PENDING)
    assert (waiting.status, item_of(waiting).price.id) == ("active", free.id)
    assert waiting.pending_update.subscription_items[0].price.id == paid.id
    box.use_card(subscription.customer, "pm_card_visa")
    v1.invoices.pay(waiting.latest_invoice.id)
    assert item_of(box.fresh(subscription)).price.id == paid.id
    assert box.events(subscription.id)[-1] == "customer.subscription.pending_update_applied"


def test_by_default_an_unpaid_upgrade_applies(box):
    paid = box.price(4900)
    changed = box.switch(
        box.subscribe(box.price(0), FAILING), paid, proration_behavior="always_invoice"
    )
    assert (changed.status, item_of(changed).price.id) == ("past_due", paid.id)


def test_a_failed_renewal_and_recovery(box, v1):
    subscription = box.renew(box.subscribe(box.price(4900)), paid=False)
    invoice = subscription.latest_invoice
    assert (subscription.status, invoice.status, invoice.attempt_count) == ("past_due", "open", 1)
    assert invoice.parent.subscription_details.subscription == subscription.id
    path = f"subscriptions/{subscription.id}/give-up"
    assert box.control("POST", path, status="unpaid")["status"] == "unpaid"
    v1.invoices.pay(invoice.id)
    assert box.fresh(subscription).status == "active"
    box.renew(subscription, paid=False)
    assert box.control("POST", path, status="canceled")["status"] == "canceled"


def test_cancelling(box, v1):
    subscription = box.subscribe(box.price(4900))
    leaving = v1.subscriptions.update(subscription.id, {"cancel_at_period_end": True})
    assert leaving.cancel_at == item_of(subscription).current_period_end
    assert v1.subscriptions.update(subscription.id, {"cancel_at": ""}).cancel_at is None
    v1.subscriptions.update(subscription.id, {"cancel_at": "min_period_end"})
    box.charge(subscription.customer, 400, subscription=subscription.id)
    assert box.renew(subscription).status == "canceled"
    mine = {"customer": subscription.customer}
    assert not v1.subscriptions.list(mine).data
    assert v1.subscriptions.list(mine | {"status": "all"}).data
    assert v1.invoice_items.list(mine | {"pending": True}).data


def test_a_final_invoice(box, v1):
    subscription = box.subscribe(box.price(4900))
    box.charge(subscription.customer, 400)
    v1.subscriptions.cancel(subscription.id, {"invoice_now": True, "prorate": True})
    assert box.fresh(subscription).latest_invoice.total == 400 - 4900


def test_deleting_a_customer_cancels(box, v1):
    subscription = box.subscribe(box.price(4900))
    v1.customers.delete(subscription.customer)
    assert v1.customers.retrieve(subscription.customer).deleted
    assert box.fresh(subscription).status == "canceled"


def test_a_schedule_downgrades_at_renewal_and_stays_attached(box, v1):
    high, low = box.price(14900), box.price(4900)
    subscription = box.subscribe(high)
    schedule = v1.subscription_schedules.create({"from_subscription": subscription.id})
    current = {"items": [{"price": high.id}], **schedule.current_phase.to_dict()}
    following = {"items": [{"price": low.id}], "duration": {"interval": "month"}}
    with pytest.raises(stripe.InvalidRequestError, match="start date"):
        v1.subscription_schedules.update(schedule.id, {"phases": [current | {"start_date": 5}]})
    v1.subscription_schedules.update(schedule.id, {"phases": [current, following]})
    assert item_of(box.fresh(subscription)).price.id == high.id
    renewed = box.renew(subscription)
    assert (item_of(renewed).price.id, renewed.latest_invoice.total) == (low.id, 4900)
    with pytest.raises(stripe.InvalidRequestError, match="managed by the subscription schedule"):
        v1.subscriptions.update(subscription.id, {"cancel_at_period_end": True})
    assert box.renew(subscription).schedule is None
    with pytest.raises(stripe.InvalidRequestError, match="released"):
        v1.subscription_schedules.release(schedule.id)
