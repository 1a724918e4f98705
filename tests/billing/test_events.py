"""Stripe's events in any order and shape, and Stripe when it fails."""

import pytest

from tests.billing.subscribers import (
    at_once,
    change_tier,
    deliver,
    event,
    events_of,
    gates_tier,
    in_portal,
    invoices,
    last_call,
    notice_kinds,
    notices,
    on_tier,
    other_products_price,
    price_of,
    reconcile,
    stored,
    stripe_calls,
    take_dead_letters,
    wait_handled,
    wait_standing,
)
from tests.customers import (
    assert_problem,
    new_email,
    pay,
    sign_in,
    start_checkout,
    wait_completed,
)
from tests.waiting import wait_for


def paid_unheard(stack):
    """A checkout that is paid, and the events about it that never arrived."""
    email = new_email()
    checkout, link = start_checkout(stack, email)
    with stack.webhooks("drop"):
        pay(stack, link)
    (payer,) = stack.stripe.customers.list({"email": email}).data
    return email, checkout, events_of(stack, payer.id)


def assert_one_account(stack, email):
    browser = sign_in(stack, email)
    assert browser.get("/auth/me").json()["status"] == "active"
    assert browser.get("/v1/account/api-keys").json()["total"] == 1
    assert len(wait_for(lambda: stack.mails(email, "welcome"))) == 1


def test_active_before_incomplete_ends_active(stack):
    email, checkout, events = paid_unheard(stack)
    created, updated = (e for e in events if e["type"].startswith("customer.subscription."))
    assert [e["data"]["object"]["status"] for e in (created, updated)] == ["incomplete", "active"]
    for each in (updated, created):
        deliver(stack, each)
        wait_handled(stack, each)
    wait_completed(stack, checkout)
    assert_one_account(stack, email)


def test_every_event_twice_and_all_at_once_make_one_account_key_and_mail(stack):
    email, checkout, events = paid_unheard(stack)
    at_once(lambda each: deliver(stack, each), events * 2)
    for each in events:
        wait_handled(stack, each)
    wait_completed(stack, checkout)
    assert_one_account(stack, email)


def test_an_event_in_an_older_shape_works_and_is_not_believed(stack):
    _, checkout, events = paid_unheard(stack)
    old = {"id": "in_1", "object": "invoice", "paid": False, "subscription": "sub_other"}
    old["customer"] = events[0]["data"]["object"]["customer"]
    deliver(stack, event("invoice.payment_failed", old) | {"api_version": "2019-12-03"})
    wait_completed(stack, checkout)


def test_an_event_that_was_stored_when_billing_died_is_acted_on(stack):
    email, checkout, events = paid_unheard(stack)
    last, records = events[-1], stack.mongo.keytoll_billing.stripe_events
    with stack.fault("stripe", delay=30, path="/v1/subscriptions", count=1):
        deliver(stack, last)
        wait_for(lambda: records.find_one({"_id": last["id"]}))
        with stack.down("billing"):
            assert not records.find_one({"_id": last["id"], "handled": True})
    wait_completed(stack, checkout)
    assert_one_account(stack, email)


def test_of_two_checkouts_only_the_later_can_be_paid(stack):
    email = new_email()
    (_, first), (checkout, second) = start_checkout(stack, email), start_checkout(stack, email)
    assert stack.http.post(first, data={"card": "4242424242424242"}).status_code == 400
    pay(stack, second)
    wait_completed(stack, checkout)
    (payer,) = stack.stripe.customers.list({"email": email}).data
    assert len(stack.stripe.subscriptions.list({"customer": payer.id}).data) == 1


def test_a_checkout_after_a_payment_that_no_one_heard_of_leads_to_the_portal(stack):
    email, checkout, _ = paid_unheard(stack)
    _, link = start_checkout(stack, email)
    assert "token=" in link
    wait_completed(stack, checkout)


def test_two_live_subscriptions_give_the_better_tier_and_tell_the_operator(stack):
    customer = on_tier(stack, "builder")
    second = stack.stripe.subscriptions.create(
        {"customer": customer.stripe_id, "items": [{"price": price_of(stack, "pro")}]}
    )
    wait_standing(customer, "pro", "active")
    (problem,) = [each for each in reconcile(stack)[1] if each.account_id == customer.id]
    assert second.id in problem.detail
    assert notice_kinds(customer) == ["double_subscription"]

    stack.stripe.subscriptions.cancel(second.id)
    wait_standing(customer, "builder", "active")
    assert notice_kinds(customer) == []


def test_a_new_address_in_stripe_changes_nothing(stack):
    customer = on_tier(stack, "builder")
    stripe_id = customer.stripe_id
    stack.stripe.customers.update(stripe_id, {"email": new_email()})
    change_tier(customer, "pro")
    (subscription,) = stack.stripe.subscriptions.list({"customer": stripe_id}).data
    stack.stripe.subscriptions.cancel(subscription.id)
    wait_standing(customer, "pro", "cancelled")
    assert sign_in(stack, customer.email).get("/auth/me").json()["email"] == customer.email


def test_a_customer_deleted_in_stripe_is_cancelled_and_can_buy_again(stack):
    customer = on_tier(stack, "builder")
    stack.stripe.customers.delete(customer.stripe_id)
    wait_standing(customer, "builder", "cancelled")
    body = {"email": customer.email, "tier": "pro"}
    pay(stack, customer.api.post("/auth/checkout", json=body).json()["checkout_url"])
    wait_standing(customer, "pro", "active")


def test_the_sellers_other_products_are_ignored_quietly(stack):
    customer, stranger = on_tier(stack, "builder"), stack.stripe.customers.create({}).id
    items = [{"price": other_products_price(stack)}]
    for payer in (stranger, customer.stripe_id):
        stack.stripe.subscriptions.create({"customer": payer, "items": items})
    stack.stripe.subscriptions.cancel(customer.subscriptions[1].id)
    wait_standing(customer, "builder", "cancelled")
    payers = {stranger, customer.stripe_id}
    assert not payers & {each.stripe_customer_id for each in reconcile(stack)[1]}
    assert [take_dead_letters(stack, payer) for payer in payers] == [[], []]


def test_a_stranger_on_a_keytoll_price_is_a_notice_until_that_ends(stack):
    def about_stranger():
        return [each for each in notices(stack) if each.stripe_customer_id == stranger]

    stranger = stack.stripe.customers.create({}).id
    made = stack.stripe.subscriptions.create(
        {"customer": stranger, "items": [{"price": price_of(stack, "free")}]}
    )
    assert "no account" in wait_for(about_stranger)[0].detail
    assert stranger in {each.stripe_customer_id for each in reconcile(stack)[1]}
    stack.stripe.subscriptions.cancel(made.id)
    wait_for(lambda: not about_stranger())


@pytest.mark.parametrize(
    "fault",
    [
        {"status": 429, "count": 2},
        {"status": 503, "count": 2},
        {"status": 500, "count": 1, "after": True},
        {"delay": 20, "count": 1, "after": True},
    ],
    ids=["429", "503", "500 after the work", "no answer"],
)
def test_a_passing_fault_is_retried_and_charges_once(stack, fault):
    customer = on_tier(stack, "builder")
    before, start = len(invoices(customer)), last_call(stack)
    with stack.fault("stripe", method="POST", path="/v1/subscriptions", **fault):
        assert change_tier(customer, "pro")["status"] == "changed"
    assert len(invoices(customer)) == before + 1
    if "status" in fault:
        assert fault["status"] in [each["status"] for each in stripe_calls(stack, start)]


def test_an_outage_answers_503_and_an_event_outlasts_it(stack):
    customer = on_tier(stack, "builder")
    in_portal(customer, action="cancel")
    wait_for(lambda: stored(customer)["subscription"]["cancel_at"])
    outage = {"status": 500, "method": "GET", "path": "/v1/subscriptions"}
    with stack.fault("stripe", **outage):
        answer = customer.api.post("/v1/account/tier", json={"tier": "pro"})
        assert_problem(answer, 503, "service_unavailable")
        assert gates_tier(customer) == "builder"
        start = last_call(stack)
        stack.stripe.subscriptions.cancel(stored(customer)["subscription"]["subscription_id"])
        # More failures than one delivery's tries, so the event has gone back to its queue.
        wait_for(lambda: sum(call["status"] == 500 for call in stripe_calls(stack, start)) > 4)
    wait_standing(customer, "builder", "cancelled")
