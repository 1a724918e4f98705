"""Invoice items and invoices."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest
import stripe

from tests.sandbox.stripe.stand_in import DAY, eventually


def gather(v1, customer, **more):
    return v1.invoices.create(
        {"customer": customer, "pending_invoice_items_behavior": "include", **more}
    )


def test_a_renewal_takes_items_while_it_is_a_draft(box, v1):
    subscription = box.subscribe(box.price(4900))
    customer = subscription.customer
    box.charge(customer, 100, subscription=subscription.id)
    with ThreadPoolExecutor() as pool:
        renewal = pool.submit(box.renew, subscription, paid=True, pause=1)
        [draft] = eventually(
            lambda: v1.invoices.list({"customer": customer, "status": "draft"}).data
        )
        box.charge(customer, 400, invoice=draft.id, metadata={"entry": "1"})
    invoice = renewal.result().latest_invoice
    assert (invoice.billing_reason, invoice.amount_paid) == ("subscription_cycle", 5400)
    assert invoice.lines.data[-1].metadata.entry == "1"
    with pytest.raises(stripe.InvalidRequestError) as refusal:
        box.charge(customer, 1, invoice=invoice.id)
    assert refusal.value.code == "invoice_not_editable"


def test_an_invoice_is_empty_and_idle_unless_told_otherwise(box, v1):
    customer = box.customer().id
    v1.invoice_items.create(
        {
            "customer": customer,
            "currency": "usd",
            "unit_amount_decimal": Decimal("0.25"),
            "quantity": 1600,
        }
    )
    idle = v1.invoices.create({"customer": customer})
    advancing = gather(v1, customer, auto_advance=True)
    assert (idle.total, advancing.total) == (0, 400)
    eventually(lambda: v1.invoices.retrieve(advancing.id).status == "paid")
    assert v1.invoices.retrieve(idle.id).status == "draft"
    assert v1.invoices.delete(idle.id).deleted


def test_a_small_sum_waits_on_the_balance(box, v1):
    customer = box.customer().id
    box.charge(customer, 49)
    small = v1.invoices.finalize_invoice(gather(v1, customer).id)
    assert (small.status, small.total, small.amount_paid) == ("paid", 49, 0)
    assert v1.customers.retrieve(customer).balance == 49
    with pytest.raises(stripe.InvalidRequestError, match="already paid"):
        v1.invoices.pay(small.id)
    box.charge(customer, 1)
    assert v1.invoices.pay(gather(v1, customer).id).amount_paid == 50
    assert v1.customers.retrieve(customer).balance == 0


def test_a_declined_invoice_stays_open_and_its_page_takes_a_card(box, v1):
    customer = box.customer("pm_card_chargeCustomerFail").id
    box.charge(customer, 400)
    draft = gather(v1, customer)
    with pytest.raises(stripe.CardError):
        v1.invoices.pay(draft.id)
    url = v1.invoices.retrieve(draft.id).hosted_invoice_url
    assert "4.00 USD" in box.http.get(url).text
    assert box.http.post(url, data={"card": "4242424242424242"}).status_code == 303
    assert v1.invoices.retrieve(draft.id).status == "paid"


def test_lines_are_paged_and_follow_a_deleted_item(box, v1):
    customer = box.customer().id
    items = [box.charge(customer, 100) for _ in range(12)]
    draft = gather(v1, customer)
    assert (len(draft.lines.data), len(list(draft.lines.auto_paging_iter()))) == (10, 12)
    v1.invoice_items.delete(items[0].id)
    assert v1.invoices.finalize_invoice(draft.id).total == 1100
    assert v1.invoices.void_invoice(draft.id).status == "void"
    assert not v1.invoice_items.list({"customer": customer, "pending": True}).data


def test_credit_on_the_balance_pays_first_and_returns_with_a_void(box, v1):
    customer = box.customer().id
    v1.customers.balance_transactions.create(customer, {"amount": -300, "currency": "usd"})
    box.charge(customer, 1000)
    invoice = v1.invoices.finalize_invoice(gather(v1, customer).id)
    assert (invoice.amount_due, v1.customers.retrieve(customer).balance) == (700, 0)
    v1.invoices.void_invoice(invoice.id)
    history = v1.customers.balance_transactions.list(customer).data
    assert [each.ending_balance for each in history] == [-300, 0, -300]


def test_a_sent_invoice_is_not_charged_and_outlives_its_customer(box, v1):
    customer = box.customer().id
    box.charge(customer, 400)
    with pytest.raises(stripe.InvalidRequestError, match="days_until_due"):
        gather(v1, customer, collection_method="send_invoice")
    draft = gather(v1, customer, collection_method="send_invoice", days_until_due=30)
    sent = v1.invoices.send_invoice(draft.id)
    assert (sent.status, sent.attempted, sent.due_date) == ("open", False, sent.created + 30 * DAY)
    v1.customers.delete(customer)
    assert v1.invoices.list({"customer": customer}).data[0].amount_remaining == 400


@pytest.mark.parametrize(("currency", "allowed"), [("kwd", 1230), ("isk", 1200)])
def test_some_currencies_have_no_smallest_coin(box, currency, allowed):
    customer = box.customer().id
    assert box.charge(customer, allowed, currency=currency).amount == allowed
    with pytest.raises(stripe.InvalidRequestError, match="evenly divisible"):
        box.charge(customer, allowed + 5, currency=currency)
    with pytest.raises(stripe.InvalidRequestError, match="evenly divisible"):
        box.price(allowed + 1, currency=currency)
