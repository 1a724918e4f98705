"""Charging for packs when things go wrong. The model of the money has the ordinary days."""

import json
import secrets

from keytoll_contracts.credits import ChargeTopUp
from tests.billing.subscribers import (
    FAILS_WHEN_CHARGED,
    GOOD_CARD,
    at_once,
    control,
    in_portal,
    in_stripe,
    invoices,
    item_of,
    mark_done,
    notice_kinds,
    notices,
    price_of,
    reconcile,
    standing,
    wait_notice,
)
from tests.customers import assert_problem, pay, signed_up_by_card
from tests.waiting import wait_for

NEEDS_HOLDER = "4000002760003184"
UNITS = 10_000


def buy(customer, key=None):
    headers = {"Idempotency-Key": key} if key else {}
    client = customer.stack.client(customer.key, headers=headers)
    return client.post("/v1/account/credits", json={"pack": "small"})


def balance(customer):
    return customer.api.get("/v1/account/credits").json()["balance"]


def wait_balance(customer, units):
    def reached():
        assert balance(customer) == units
        return True

    wait_for(reached)


def pack_invoices(customer):
    """Oldest first."""
    return [each for each in reversed(invoices(customer)) if "keytoll_order" in each.metadata]


def charges(customer):
    found = customer.stack.stripe.charges.list({"customer": customer.stripe_id}).data
    return [each for each in reversed(found) if each.paid]


def page_to_pay_on(answer):
    actions = assert_problem(answer, 402, "card_declined")["actions"]
    return next(action["href"] for action in actions if action["rel"] == "pay")


def test_a_pack_is_apart_from_overage_and_coupons_and_racing_retries_buy_one(stack):
    customer, key = signed_up_by_card(stack), secrets.token_hex(16)
    pending = {"customer": customer.stripe_id, "amount": 300, "currency": "usd"}
    item = stack.stripe.invoice_items.create(pending)
    coupon = stack.stripe.coupons.create({"percent_off": 50, "duration": "forever"})
    control(stack, f"customers/{customer.stripe_id}/discount", coupon=coupon.id)

    answers = at_once(lambda _: buy(customer, key), range(3))
    assert {answer.status_code for answer in answers} <= {201, 409}
    assert buy(customer, key).json()["balance"] == UNITS
    (invoice,) = pack_invoices(customer)
    assert (invoice.status, invoice.amount_paid, len(invoice.lines.data)) == ("paid", 1000, 1)
    assert stack.stripe.invoice_items.retrieve(item.id).invoice is None

    in_portal(customer, action="card", card=FAILS_WHEN_CHARGED)
    assert_problem(buy(customer), 402, "card_declined")
    assert [each.status for each in pack_invoices(customer)] == ["paid", "void"]
    assert (balance(customer), standing(customer)) == (UNITS, ("free", "active"))
    assert notice_kinds(customer) == []


def test_a_lost_answer_at_any_step_charges_once_after_stripe_has_forgotten_its_keys(stack):
    customer, key = signed_up_by_card(stack), secrets.token_hex(16)

    def lose_the_answer_to(path):
        with stack.fault("stripe", status=500, method="POST", path=path, after=True):
            assert_problem(buy(customer, key), 503, "service_unavailable")
        control(stack, "idempotency/forget")

    with stack.webhooks("drop"):
        lose_the_answer_to("/v1/invoices")
        lose_the_answer_to("/v1/invoiceitems")
        lose_the_answer_to("/v1/invoices/")  # it is finalized
        (issued,) = invoices(customer, status="open")
        lose_the_answer_to(f"/v1/invoices/{issued.id}/pay")
        assert (len(charges(customer)), balance(customer)) == (1, 0)
        assert buy(customer, key).json()["balance"] == UNITS
        reconcile(stack)
    assert [(each.id, each.status) for each in pack_invoices(customer)] == [(issued.id, "paid")]
    assert ([each.amount for each in charges(customer)], balance(customer)) == ([1000], UNITS)


def test_a_page_is_paid_and_refunded_unheard_and_billings_record_is_lost(stack):
    customer = signed_up_by_card(stack)
    in_portal(customer, action="card", card=NEEDS_HOLDER)
    page = page_to_pay_on(buy(customer))
    page_to_pay_on(buy(customer))
    assert [each.status for each in pack_invoices(customer)] == ["open"]
    with stack.webhooks("drop"):
        pay(stack, page, card=GOOD_CARD)
        (charge,) = charges(customer)
        stack.stripe.refunds.create({"charge": charge.id, "amount": 250})
        stack.mongo.keytoll_billing.pack_purchases.delete_many({"account_id": customer.id})
        assert balance(customer) == 0
        repaired, _ = reconcile(stack)
    assert customer.id in [each.account_id for each in repaired]
    wait_balance(customer, 7500)

    inquiry = control(stack, f"charges/{charge.id}/dispute", inquiry=True, amount=500)
    assert "pack" in wait_notice(customer, "dispute").detail
    assert balance(customer) == 7500
    control(stack, f"disputes/{inquiry['id']}/escalate")
    wait_balance(customer, 2500)
    control(stack, f"disputes/{inquiry['id']}/close", status="won")
    wait_balance(customer, 7500)
    wait_for(lambda: notice_kinds(customer) == [])


def test_a_top_up_is_charged_once_however_often_its_command_comes(stack):
    customer = signed_up_by_card(stack)

    def send(attempt_id, price_micros=10_000_000):
        command = ChargeTopUp(
            account_id=customer.id, attempt_id=attempt_id, pack="small", price_micros=price_micros
        )
        stack.on_bus(lambda bus: bus.send(command))

    def stored(attempt_id, **fields):
        return stack.mongo.keytoll_billing.pack_purchases.find_one({"_id": attempt_id, **fields})

    paid, repriced = (f"top_{secrets.token_hex(8)}" for _ in range(2))
    for _ in range(3):
        send(paid)
    send(repriced, price_micros=9_000_000)
    wait_balance(customer, UNITS)
    wait_for(lambda: stored(repriced, failure="not_charged"))
    control(stack, "idempotency/forget")
    stack.mongo.keytoll_billing.pack_purchases.delete_one({"_id": paid})  # as a restore would
    send(paid)
    wait_for(lambda: stored(paid, state="paid"))
    assert (len(charges(customer)), balance(customer)) == (1, UNITS)


def test_a_hundred_packs_do_not_hide_an_unpaid_upgrade(stack):
    customer = signed_up_by_card(stack)
    in_portal(customer, action="card", card=FAILS_WHEN_CHARGED)
    order = {"id": "pack_1", "account_id": "acct_1", "pack": "small", "units": 1, "price_micros": 1}
    pack = {"customer": customer.stripe_id, "metadata": {"keytoll_order": json.dumps(order)}}
    upgrade = [{"id": item_of(customer).id, "price": price_of(stack, "growth")}]
    with stack.webhooks("drop"):
        in_stripe(customer, items=upgrade, proration_behavior="always_invoice")
        for _ in range(100):
            stack.stripe.invoices.create(pack)
        customer.api.post("/v1/account/portal")  # which reads Stripe
    wait_for(lambda: standing(customer) == ("free", "past_due"))


def test_a_debit_that_outlasts_its_account_is_an_operators_to_refund(stack):
    customer = signed_up_by_card(stack)
    in_portal(customer, action="card", method="delayed")
    page_to_pay_on(buy(customer))
    (invoice,) = pack_invoices(customer)
    stack.cli("accounts", "delete", customer.email, "--yes", "--cancel-subscription")
    (notice,) = [each for each in notices(stack) if invoice.id in each.detail]
    assert (notice.kind, notice.account_id, notice.micros) == ("pack_unclaimed", None, 10_000_000)
    mark_done(stack, notice)
