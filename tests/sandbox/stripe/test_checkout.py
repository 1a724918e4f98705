"""Checkout Sessions and their pay page."""

import time

import pytest
import stripe


@pytest.fixture
def checkout(box, v1):
    def create(cents=4900, **more):
        return v1.checkout.sessions.create(
            {
                "mode": "subscription",
                "managed_payments": {"enabled": False},
                "line_items": [{"price": box.price(cents).id, "quantity": 1}],
                "success_url": "http://127.0.0.1:1/done?id={CHECKOUT_SESSION_ID}",
                **more,
            }
        )

    return create


def result(v1, opened):
    expand = ["subscription.latest_invoice", "customer", "line_items"]
    return v1.checkout.sessions.retrieve(opened.id, {"expand": expand})


def test_paying_starts_one_subscription(box, v1, checkout):
    opened = checkout(
        customer_email="a@example.com",
        metadata={"a": "1"},
        subscription_data={"metadata": {"b": "2"}},
    )
    assert "&lt;Plan 4900&gt;" in box.http.get(opened.url).text
    paid = box.http.post(opened.url, data={"card": "4242 4242 4242 4242"})
    assert (paid.status_code, paid.headers["Location"]) == (
        303,
        f"http://127.0.0.1:1/done?id={opened.id}",
    )
    done = result(v1, opened)
    assert (done.status, done.payment_status, done.url) == ("complete", "paid", None)
    assert done.subscription.status == "active"
    assert done.subscription.metadata.to_dict() == {"b": "2"}
    assert (
        done.subscription.latest_invoice.amount_paid == done.line_items.data[0].amount_total == 4900
    )
    assert done.subscription.default_payment_method
    assert done.customer.invoice_settings.default_payment_method is None
    assert box.events(opened.id) == ["checkout.session.completed"]
    assert box.http.post(opened.url, data={"card": "4242424242424242"}).status_code == 400


@pytest.mark.parametrize("number", ["4000000000000002", "4000000000000341", "12"])
def test_a_decline_leaves_nothing_behind(box, v1, checkout, number):
    customer = box.customer(None).id
    opened = checkout(customer=customer)
    declined = box.http.post(opened.url, data={"card": number})
    assert (declined.status_code, "Your card" in declined.text) == (402, True)
    assert not v1.subscriptions.list({"customer": customer, "status": "all"}).data
    assert not v1.payment_methods.list({"customer": customer}).data
    assert (
        v1.checkout.sessions.list({"customer": customer, "status": "open"}).data[0].id == opened.id
    )


def test_an_expired_checkout_cannot_be_paid(box, v1, checkout):
    opened = checkout()
    v1.checkout.sessions.expire(opened.id)
    assert box.http.post(opened.url, data={"card": "4242424242424242"}).status_code == 400
    with pytest.raises(stripe.InvalidRequestError):
        v1.checkout.sessions.expire(opened.id)
    with pytest.raises(stripe.InvalidRequestError, match="30 minutes"):
        checkout(expires_at=int(time.time()) + 60)


@pytest.mark.parametrize(
    ("paid", "status", "event"), [(True, "paid", "succeeded"), (False, "void", "failed")]
)
def test_a_delayed_payment(box, v1, checkout, paid, status, event):
    opened = checkout()
    assert box.http.post(opened.url, data={"method": "delayed"}).status_code == 303
    waiting = result(v1, opened)
    assert (waiting.payment_status, waiting.subscription.status) == ("unpaid", "active")
    assert waiting.subscription.latest_invoice.status == "open"
    box.control("POST", f"checkout/{opened.id}/settle", paid=paid)
    subscription = result(v1, opened).subscription
    assert (subscription.status, subscription.latest_invoice.status) == ("active", status)
    assert box.events(opened.id)[-1] == f"checkout.session.async_payment_{event}"


def test_nothing_due_can_need_no_card(box, v1, checkout):
    anchored = {"billing_cycle_anchor": int(time.time()) + 600, "proration_behavior": "none"}
    opened = checkout(subscription_data=anchored, payment_method_collection="if_required")
    assert box.http.post(opened.url).status_code == 303
    done = result(v1, opened)
    assert (done.payment_status, done.subscription.latest_invoice) == ("no_payment_required", None)
