"""One-time prices: on an invoice of their own, and through Checkout in payment mode."""

import pytest
import stripe

from tests.sandbox.stripe.stand_in import amounts

GOOD = {"card": "4242424242424242"}


@pytest.fixture
def price(v1):
    def create(cents=1000):
        terms = {"currency": "usd", "unit_amount": cents, "product_data": {"name": "Pack"}}
        return v1.prices.create(terms).id

    return create


@pytest.fixture
def checkout(box, v1, price):
    def create(**more):
        return v1.checkout.sessions.create(
            {
                "mode": "payment",
                "managed_payments": {"enabled": False},
                "customer": box.customer(card=None).id,
                "line_items": [{"price": price(), "quantity": 2}],
                "success_url": "http://127.0.0.1:1/done",
                **more,
            }
        )

    return create


def result(v1, opened):
    return v1.checkout.sessions.retrieve(opened.id, {"expand": ["invoice", "payment_intent"]})


def test_a_payment_has_no_invoice_and_saves_no_card_unless_asked(box, v1, checkout):
    opened = checkout()
    assert "20.00 USD" in box.http.get(opened.url).text
    assert box.http.post(opened.url, data={"card": "4000000000000341"}).status_code == 402
    assert result(v1, opened).status == "open"
    assert box.http.post(opened.url, data=GOOD).status_code == 303
    done = result(v1, opened)
    assert (done.status, done.payment_status, done.invoice) == ("complete", "paid", None)
    assert (done.payment_intent.status, done.payment_intent.amount) == ("succeeded", 2000)
    assert v1.customers.payment_methods.list(opened.customer).data == []


def test_its_invoice_takes_no_pending_item_coupon_or_balance(box, v1, checkout):
    opened = checkout(
        invoice_creation={"enabled": True, "invoice_data": {"metadata": {"order": "1"}}},
        payment_intent_data={"setup_future_usage": "off_session"},
    )
    box.charge(opened.customer, 300)
    box.control("POST", f"customers/{opened.customer}/discount", **box.coupon(percent_off=50))
    v1.customers.balance_transactions.create(opened.customer, {"amount": -500, "currency": "usd"})
    box.http.post(opened.url, data=GOOD)
    done = result(v1, opened)
    invoice = done.invoice
    assert (invoice.status, amounts(invoice), invoice.amount_paid) == ("paid", [2000], 2000)
    assert invoice.metadata.to_dict() == {"order": "1"}
    (payment,) = v1.invoice_payments.list({"invoice": invoice.id}).data
    assert payment.payment.payment_intent == done.payment_intent.id
    customer = v1.customers.retrieve(opened.customer)
    assert (customer.balance, customer.invoice_settings.default_payment_method) == (-500, None)
    assert len(v1.customers.payment_methods.list(opened.customer).data) == 1


@pytest.mark.parametrize(
    ("paid", "intent", "event"),
    [(True, "succeeded", "succeeded"), (False, "requires_payment_method", "failed")],
)
def test_a_slow_method_is_invoiced_only_once_it_is_paid(box, v1, checkout, paid, intent, event):
    opened = checkout(invoice_creation={"enabled": True})
    box.http.post(opened.url, data={"method": "delayed"})
    waiting = result(v1, opened)
    assert (waiting.status, waiting.payment_status, waiting.invoice) == ("complete", "unpaid", None)
    assert waiting.payment_intent.status == "processing"
    box.control("POST", f"checkout/{opened.id}/settle", paid=paid)
    done = result(v1, opened)
    assert (done.payment_intent.status, done.invoice is not None) == (intent, paid)
    assert box.events(opened.id)[-1] == f"checkout.session.async_payment_{event}"


def test_what_does_not_fit_the_mode_is_refused(box, v1, checkout, price):
    monthly = box.price(4900).id
    for wrong, cause in (
        ({"line_items": [{"price": monthly, "quantity": 1}]}, "one_time"),
        ({"line_items": [{"price": price(49), "quantity": 1}]}, "at least 50"),
        ({"subscription_data": {"description": "x"}}, "subscription_data"),
        ({"mode": "subscription", "invoice_creation": {"enabled": True}}, "invoice_creation"),
    ):
        with pytest.raises(stripe.InvalidRequestError, match=cause):
            checkout(**wrong)
    with pytest.raises(stripe.InvalidRequestError, match="one_time"):
        v1.invoice_items.create({"customer": box.customer().id, "pricing": {"price": monthly}})


def test_a_failed_refund_and_an_inquiry(box, v1, price):
    customer = box.customer().id
    invoice = v1.invoices.create({"customer": customer})
    item = {"customer": customer, "invoice": invoice.id, "pricing": {"price": price()}}
    assert v1.invoice_items.create(item).amount == 1000
    v1.invoices.pay(invoice.id)
    (charge,) = v1.charges.list({"customer": customer}).data

    refund = v1.refunds.create({"charge": charge.id})
    assert box.control("POST", f"refunds/{refund.id}/fail")["status"] == "failed"
    assert box.events(refund.id) == ["refund.created", "refund.updated", "refund.failed"]
    assert v1.charges.retrieve(charge.id).amount_refunded == 0

    inquiry = box.control("POST", f"charges/{charge.id}/dispute", inquiry=True, amount=400)
    assert (inquiry["status"], inquiry["amount"]) == ("warning_needs_response", 400)
    v1.refunds.create({"charge": charge.id, "amount": 100})
    assert box.control("POST", f"disputes/{inquiry['id']}/escalate")["status"] == "needs_response"
    with pytest.raises(stripe.InvalidRequestError, match="charged back"):
        v1.refunds.create({"charge": charge.id})
