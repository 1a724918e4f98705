"""How a subscription's status follows its invoices."""

import pytest
import stripe

from tests.sandbox.stripe.stand_in import item_of

PENDING = {"proration_behavior": "always_invoice", "payment_behavior": "pending_if_incomplete"}


def give_up(box, subscription):
    box.control("POST", f"subscriptions/{subscription.id}/give-up", status="unpaid")


@pytest.mark.parametrize("call", ["void_invoice", "mark_uncollectible", "pay"])
def test_only_the_most_recent_invoice_counts(box, v1, call):
    subscription = box.renew(box.renew(box.subscribe(box.price(4900)), paid=False), paid=False)
    for invoice, status in zip(box.invoices(subscription)[1:], ("past_due", "active"), strict=True):
        getattr(v1.invoices, call)(invoice.id)
        assert box.fresh(subscription).status == status


def test_voiding_falls_back_on_an_invoice_that_stripe_gave_up_on(box, v1):
    subscription = box.renew(box.subscribe(box.price(4900)), paid=False)
    give_up(box, subscription)
    draft = box.renew(subscription).latest_invoice
    v1.invoices.void_invoice(v1.invoices.finalize_invoice(draft.id).id)
    assert box.fresh(subscription).status == "unpaid"


def test_an_unpaid_subscription_waits_for_its_last_draft(box, v1):
    subscription = box.renew(box.subscribe(box.price(4900)), paid=False)
    give_up(box, subscription)
    draft = box.renew(subscription).latest_invoice
    assert (draft.status, draft.auto_advance) == ("draft", False)
    v1.invoices.pay(subscription.latest_invoice.id)
    assert box.fresh(subscription).status == "unpaid"
    v1.invoices.pay(draft.id)
    assert box.fresh(subscription).status == "active"


def test_retries_count(box):
    subscription = box.renew(box.subscribe(box.price(4900)), paid=False)
    path = f"invoices/{subscription.latest_invoice.id}/retry"
    assert box.control("POST", path, paid=False)["attempt_count"] == 2
    assert box.control("POST", path)["status"] == "paid"
    assert box.fresh(subscription).status == "active"


def test_a_sent_invoice_is_late_only_after_its_due_date(box, v1):
    subscription = box.subscribe(
        box.price(4900), None, collection_method="send_invoice", days_until_due=30
    )
    assert subscription.status == "active"
    renewed = box.renew(subscription)
    invoice = renewed.latest_invoice
    assert (renewed.status, invoice.status, invoice.attempt_count) == ("active", "open", 0)
    box.control("POST", f"invoices/{invoice.id}/overdue")
    assert box.fresh(subscription).status == "past_due"
    v1.invoices.pay(invoice.id, {"paid_out_of_band": True})
    assert box.fresh(subscription).status == "active"


@pytest.mark.parametrize(
    ("behavior", "status"),
    [("keep_as_draft", "draft"), ("mark_uncollectible", "uncollectible"), ("void", "void")],
)
def test_paused_collection(box, v1, behavior, status):
    subscription = box.subscribe(box.price(4900))
    v1.subscriptions.update(subscription.id, {"pause_collection": {"behavior": behavior}})
    assert box.renew(subscription).status == "active"
    v1.subscriptions.update(subscription.id, {"pause_collection": ""})
    box.renew(subscription)
    assert [invoice.status for invoice in box.invoices(subscription)] == ["paid", status, "paid"]


def test_a_card_that_needs_its_holder_pays_for_an_upgrade_on_a_page(box, v1):
    free, paid = box.price(0), box.price(4900)
    subscription = box.subscribe(free, "pm_card_authenticationRequired")
    with pytest.raises(stripe.CardError) as refusal:
        box.switch(subscription, paid, **PENDING | {"payment_behavior": "error_if_incomplete"})
    assert refusal.value.code == "authentication_required"
    with pytest.raises(stripe.InvalidRequestError, match="`description` is not supported"):
        box.switch(subscription, paid, description="x", **PENDING)

    v1.invoices.void_invoice(box.switch(subscription, paid, **PENDING).latest_invoice.id)
    discarded = box.fresh(subscription)
    assert (discarded.status, discarded.pending_update) == ("active", None)
    assert item_of(discarded).price.id == free.id

    url = box.switch(subscription, paid, **PENDING).latest_invoice.hosted_invoice_url
    assert box.http.post(url, data={"card": "4000002760003184"}).status_code == 303
    assert item_of(box.fresh(subscription)).price.id == paid.id
