"""Several items, quantities, coupons and tax rates."""

from tests.sandbox.stripe.stand_in import amounts, item_of, period_of


def switch_halfway(box, subscription, price, **item):
    params = {
        "items": [{"id": item_of(subscription).id, "price": price.id, **item}],
        "proration_behavior": "always_invoice",
        "proration_date": sum(period_of(subscription)) // 2,
    }
    return box.fresh(box.v1.subscriptions.update(subscription.id, params))


def test_only_the_item_that_changes_is_prorated(box):
    low, high, extra = box.price(1000), box.price(8000), box.price(500)
    items = [{"price": low.id, "quantity": 3}, {"price": extra.id}]
    changed = switch_halfway(box, box.subscribe(low, items=items), high)
    assert item_of(changed).quantity == 1
    lines = changed.latest_invoice.lines.data
    assert [(line.pricing.price_details.price, line.amount) for line in lines] == [
        (low.id, -1500),
        (high.id, 4000),
    ]
    for line in lines:
        details = line.parent.subscription_item_details
        assert (details.proration, details.subscription_item) == (True, item_of(changed).id)
    assert amounts(box.renew(changed).latest_invoice) == [8000, 500]


def test_a_credit_is_for_what_was_billed(box):
    unbilled = box.switch(
        box.subscribe(box.price(1000)), box.price(9000), proration_behavior="none"
    )
    assert amounts(switch_halfway(box, unbilled, box.price(3000)).latest_invoice) == [-500, 1500]


def test_a_coupon_cuts_the_fee_prorations_and_discountable_items(box):
    subscription = box.subscribe(box.price(1000), discounts=[box.coupon(percent_off=20)])
    assert subscription.latest_invoice.amount_paid == 800
    changed = switch_halfway(box, subscription, box.price(3000))
    assert (amounts(changed.latest_invoice), changed.latest_invoice.total) == ([-400, 1200], 800)
    box.charge(subscription.customer, 500)
    box.charge(subscription.customer, 70, discountable=False)
    assert box.renew(changed).latest_invoice.total == 2400 + 400 + 70


def test_an_items_coupon_comes_before_the_subscriptions_and_tax_comes_last(box):
    plan, extra = box.price(1000), box.price(1100)
    items = [
        {"price": plan.id, "discounts": [box.coupon(amount_off=200)]},
        {"price": extra.id, "tax_rates": [box.tax_rate(10, inclusive=True)]},
    ]
    invoice = box.subscribe(
        plan,
        items=items,
        discounts=[box.coupon(percent_off=50)],
        default_tax_rates=[box.tax_rate(25)],
    ).latest_invoice
    assert [tax.amount for tax in invoice.total_taxes] == [100, 50]
    assert (invoice.subtotal, invoice.total_excluding_tax, invoice.total) == (1900, 900, 1050)


def test_coupons_run_out(box):
    price = box.price(1000)
    once = box.coupon(amount_off=5000, duration="once")
    repeating = box.coupon(percent_off=50, duration="repeating", duration_in_months=2)
    for coupon, totals in ((once, [0, 1000, 1000]), (repeating, [500, 500, 1000])):
        subscription = box.subscribe(price, discounts=[coupon])
        assert box.renew(box.renew(subscription)).discounts == []
        assert [invoice.total for invoice in box.invoices(subscription)] == totals


def test_a_customers_coupon_is_inherited_unless_refused(box, v1):
    subscription = box.subscribe(box.price(1000))
    customer = subscription.customer
    box.control("POST", f"customers/{customer}/discount", **box.coupon(percent_off=10))
    assert box.renew(subscription).latest_invoice.total == 900
    for discounts, total in ((None, 90), ("", 100)):
        box.charge(customer, 100)
        params = {"pending_invoice_items_behavior": "include", "discounts": discounts}
        assert v1.invoices.create({"customer": customer, **params}).total == total
    v1.customers.delete_discount(customer)
    assert box.renew(subscription).latest_invoice.total == 1000
