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


def test_a_new_account_has_managed_payments(box, checkout):
    with pytest.raises(stripe.InvalidRequestError, match=r"managed_payments\[enabled\]=false"):
        checkout(managed_payments=None)
    older = box.control("PUT", "account", managed_payments=False)
    assert (older["managed_payments"], older["raw_card_numbers"]) == (False, False)
    assert checkout(managed_payments=None).status == "open"


def test_a_total_under_the_minimum_charge_is_refused(checkout):
    assert (checkout(0).amount_total, checkout(50).amount_total) == (0, 50)
    with pytest.raises(stripe.InvalidRequestError) as refusal:
        checkout(49)
    assert refusal.value.code == "amount_too_small"
    with pytest.raises(stripe.InvalidRequestError, match="at least 50"):
        checkout(subscription_data={"billing_cycle_anchor": int(time.time()) + 3600})


def test_settling_the_invoice_settles_its_checkout(box, v1, checkout):
    opened = checkout()
    box.http.post(opened.url, data={"method": "delayed"})
    box.control("POST", f"invoices/{result(v1, opened).invoice}/settle", paid=True)
    assert result(v1, opened).payment_status == "paid"
    assert box.events(opened.id)[-1] == "checkout.session.async_payment_succeeded"
