"""The billing portal obeys its configuration."""

import uuid

import pytest
import stripe

from tests.sandbox.stripe.stand_in import item_of


def configure(v1, *prices, mode="at_period_end"):
    products = {}
    for price in prices:
        products.setdefault(price.product, []).append(price.id)
    features = {
        "invoice_history": {"enabled": True},
        "payment_method_update": {"enabled": True},
        "subscription_cancel": {"enabled": True, "mode": mode},
        "subscription_update": {
            "enabled": True,
            "default_allowed_updates": ["price"],
            "proration_behavior": "always_invoice",
            "products": [{"product": name, "prices": ids} for name, ids in products.items()],
            "schedule_at_period_end": {"conditions": [{"type": "decreasing_item_amount"}]},
        },
    }
    return v1.billing_portal.configurations.create({"features": features})


def visit(box, subscription, configuration):
    params = {"customer": subscription.customer, "configuration": configuration.id}
    url = box.v1.billing_portal.sessions.create(params).url
    assert box.http.get(url).status_code == 200
    return lambda action, **form: box.http.post(url, data={"action": action, **form}).status_code


def test_products_are_checked_and_shown_only_when_expanded(box, v1):
    price = box.price(4900)
    with pytest.raises(stripe.InvalidRequestError, match="unique billing intervals"):
        configure(v1, price, box.price(14900, price.product))
    assert "products" not in configure(v1, price).features.subscription_update
    expand = ["data.features.subscription_update.products"]
    [listed] = v1.billing_portal.configurations.list({"limit": 1, "expand": expand}).data
    assert listed.features.subscription_update.products[0].prices == [price.id]


def test_between_products_every_switch_is_immediate(box, v1):
    low, high = box.price(4900), box.price(14900, lookup_key=uuid.uuid4().hex)
    subscription = box.subscribe(low)
    act = visit(box, subscription, configure(v1, low, high))
    assert act("switch", price=box.price(1).id) == 400
    assert act("switch", lookup_key=high.lookup_key) == 303
    assert box.fresh(subscription).latest_invoice.amount_paid == 10000
    assert act("switch", price=low.id) == 303
    assert item_of(box.fresh(subscription)).price.id == low.id
    assert v1.customers.retrieve(subscription.customer).balance == -10000


def test_within_a_product_a_downgrade_waits_and_blocks_the_portal(box, v1):
    monthly = box.price(4900)
    yearly = box.price(49000, monthly.product, "year")
    subscription = box.subscribe(monthly)
    act = visit(box, subscription, configure(v1, monthly, yearly))
    assert act("switch", price=yearly.id) == 303
    assert item_of(box.fresh(subscription)).price.id == monthly.id
    assert act("cancel") == act("switch", price=yearly.id) == 400
    renewed = box.renew(subscription)
    assert (renewed.latest_invoice.total, renewed.schedule) == (49000, None)


def test_cancel_and_resume(box, v1):
    price = box.price(4900)
    subscription = box.subscribe(price)
    configuration = configure(v1, price)
    act = visit(box, subscription, configuration)
    assert act("cancel") == 303
    leaving = box.fresh(subscription)
    assert (leaving.cancel_at, leaving.cancel_at_period_end) == (
        item_of(leaving).current_period_end,
        False,
    )
    assert act("resume") == 303
    assert box.fresh(subscription).cancel_at is None
    off = {"features": {"subscription_cancel": {"enabled": False}}}
    v1.billing_portal.configurations.update(configuration.id, off)
    assert act("cancel") == 400
    assert visit(box, subscription, configure(v1, price, mode="immediately"))("cancel") == 303
    assert box.fresh(subscription).status == "canceled"


def test_a_new_card_pays_what_is_open(box, v1):
    price = box.price(4900)
    subscription = box.subscribe(price)
    act = visit(box, subscription, configure(v1, price))
    assert act("card", card="4000000000000002") == 402
    assert act("card", card="4000000000000341") == 303
    assert box.renew(subscription).status == "past_due"
    assert act("pay") == 402
    assert act("card", card="5555555555554444") == act("pay") == 303
    assert box.fresh(subscription).status == "active"


def test_a_switch_credits_an_unpaid_month_and_reactivates(box, v1):
    agency, free = box.price(39900), box.price(0)
    subscription = box.renew(box.subscribe(agency), paid=False)
    box.control("POST", f"subscriptions/{subscription.id}/give-up", status="unpaid")
    assert visit(box, subscription, configure(v1, agency, free))("switch", price=free.id) == 303
    assert box.fresh(subscription).status == "active"
    assert [(each.status, each.total) for each in box.invoices(subscription)[1:]] == [
        ("open", 39900),
        ("paid", -39900),
    ]


def test_several_items_and_sent_invoices_cannot_switch(box, v1):
    low, high = box.price(4900), box.price(14900)
    configuration = configure(v1, low, high)
    two_items = box.subscribe(low, items=[{"price": low.id}, {"price": box.price(500).id}])
    sent = box.subscribe(low, collection_method="send_invoice", days_until_due=30)
    for subscription in (two_items, sent):
        act = visit(box, subscription, configuration)
        assert (act("switch", price=high.id), act("cancel")) == (400, 303)


def test_a_portal_that_can_only_cancel(box, v1):
    subscription = box.renew(box.subscribe(box.price(4900)), paid=False)
    features = {"subscription_cancel": {"enabled": True}, "subscription_update": {"enabled": False}}
    act = visit(box, subscription, v1.billing_portal.configurations.create({"features": features}))
    assert act("switch", price=box.price(1).id) == act("pay") == 400
    assert act("card", card="4242424242424242") == 400
    assert act("cancel") == 303
