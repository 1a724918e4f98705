"""Bank debits, charges, refunds and disputes."""

import pytest
import stripe

from tests.sandbox.stripe.stand_in import FAILING, item_of


def settle(box, subscription, paid):
    box.control("POST", f"invoices/{subscription.latest_invoice.id}/settle", paid=paid)
    settled = box.fresh(subscription)
    return settled.status, settled.latest_invoice.status


def last_charge(v1, subscription):
    return v1.charges.list({"customer": subscription.customer}).data[0]


def test_a_bank_debit_is_processing_until_it_settles(box, v1):
    subscription = box.subscribe(box.price(4900), "pm_usBankAccount")
    assert settle(box, subscription, True) == ("active", "paid")
    renewed = box.renew(subscription)
    invoice = v1.invoices.retrieve(
        renewed.latest_invoice.id, {"expand": ["payments.data.payment.payment_intent"]}
    )
    assert (renewed.status, invoice.status, invoice.next_payment_attempt) == (
        "active",
        "open",
        None,
    )
    assert invoice.payments.data[0].payment.payment_intent.status == "processing"
    with pytest.raises(stripe.InvalidRequestError, match="pending payments"):
        v1.invoices.void_invoice(invoice.id)
    assert settle(box, renewed, False) == ("past_due", "open")
    assert last_charge(v1, renewed).status == "failed"


@pytest.mark.parametrize("behavior", ["error_if_incomplete", "pending_if_incomplete"])
def test_an_upgrade_whose_debit_bounces_is_voided_and_stays(box, behavior):
    paid = box.price(4900)
    subscription = box.subscribe(box.price(0), "pm_usBankAccount")
    upgraded = box.switch(
        subscription, paid, proration_behavior="always_invoice", payment_behavior=behavior
    )
    assert settle(box, upgraded, False) == ("active", "void")
    assert item_of(box.fresh(subscription)).price.id == paid.id


def test_refunds_add_up_to_the_charge(box, v1):
    subscription = box.subscribe(box.price(4900))
    charge = last_charge(v1, subscription)
    v1.refunds.create({"charge": charge.id, "amount": 900})
    with pytest.raises(stripe.InvalidRequestError, match="unrefunded amount"):
        v1.refunds.create({"charge": charge.id, "amount": 4001})
    assert not last_charge(v1, subscription).refunded
    assert v1.refunds.create({"payment_intent": charge.payment_intent}).amount == 4000
    refunded = v1.charges.retrieve(charge.id)
    assert (refunded.refunded, refunded.amount_refunded) == (True, 4900)
    assert box.events(charge.id) == ["charge.succeeded", "charge.refunded", "charge.refunded"]
    by_intent = {"payment": {"type": "payment_intent", "payment_intent": charge.payment_intent}}
    [payment] = v1.invoice_payments.list(by_intent).data
    assert payment.invoice == subscription.latest_invoice.id


@pytest.mark.parametrize("card", ["pm_card_createDispute", "pm_card_visa"])
def test_a_dispute_blocks_refunds_until_it_is_won(box, v1, card):
    subscription = box.subscribe(box.price(4900), card)
    charge = last_charge(v1, subscription)
    if card == "pm_card_visa":
        box.control("POST", f"charges/{charge.id}/dispute")
    [dispute] = v1.disputes.list({"charge": charge.id}).data
    expanded = v1.disputes.retrieve(dispute.id, {"expand": ["charge"]}).charge
    assert (expanded.customer, expanded.disputed) == (subscription.customer, True)
    assert box.fresh(subscription).status == "active"
    with pytest.raises(stripe.InvalidRequestError, match="charged back"):
        v1.refunds.create({"charge": charge.id})
    box.control("POST", f"disputes/{dispute.id}/close", status="won")
    assert {"charge.dispute.created", "charge.dispute.closed"} <= set(box.events(dispute.id))
    assert v1.refunds.create({"charge": charge.id}).amount == 4900


def test_a_first_invoice_whose_late_debit_bounces_ends_the_subscription(box):
    subscription = box.subscribe(box.price(4900), FAILING)
    box.http.post(subscription.latest_invoice.hosted_invoice_url, data={"method": "delayed"})
    assert settle(box, subscription, False) == ("incomplete_expired", "void")
