"""A subscription's life, as the gate and the customer's inbox see it."""

from datetime import UTC, datetime

from keytoll_contracts.support import SetAccount, SetSuspension
from tests.billing.subscribers import (
    FAILS_WHEN_CHARGED,
    GOOD_CARD,
    call,
    cancel_now,
    change_tier,
    control,
    gates_tier,
    in_portal,
    invoices,
    on_tier,
    price_of,
    renew,
    standing,
    stored,
    wait_standing,
    wait_stored,
)
from tests.customers import (
    assert_problem,
    made_by_operator,
    new_email,
    paid_by_checkout,
    pay,
    start_checkout,
    wait_completed,
)
from tests.waiting import wait_for


def test_a_whole_life_under_chaos_mails_each_turn_once(stack):
    def wait_mail(subject):
        wait_for(lambda: stack.mails(customer.email, subject), what=subject)

    with stack.webhooks("chaos"):
        customer = paid_by_checkout(stack, "builder")
        in_portal(customer, action="switch", lookup_key="keytoll_pro")
        wait_mail("plan changed")
        renew(customer, paid=False)
        wait_mail("payment failed")
        in_portal(customer, action="pay")
        wait_standing(customer, "pro", "active")
        cancel_now(customer)
        wait_mail("cancelled")
        queue = f"{stack.info['stripe']}/_sandbox/webhooks"
        wait_for(lambda: stack.http.get(queue).json()["pending"] == 0)
    assert standing(customer) == ("pro", "cancelled")
    for subject in ("welcome", "plan changed", "payment failed", "cancelled"):
        assert len(stack.mails(customer.email, subject)) == 1, subject


def test_the_gate_follows_a_cancellation(stack):
    customer = on_tier(stack, "pro")
    assert gates_tier(customer) == "pro"
    subscription_id = customer.subscriptions[0].id
    stack.stripe.subscriptions.cancel(subscription_id)
    wait_for(lambda: gates_tier(customer) == 402)
    assert_problem(call(customer), 402, "subscription_inactive")


def test_a_portal_downgrade_waits_for_the_periods_end_and_refunds_nothing(stack):
    customer = paid_by_checkout(stack, "agency")
    in_portal(customer, action="switch", lookup_key="keytoll_builder")
    wait_stored(customer, tier="agency", next_tier="builder")
    assert gates_tier(customer) == "agency"
    assert sum(invoice.total for invoice in invoices(customer)) == 39900
    assert stack.stripe.customers.retrieve(customer.stripe_id).balance == 0

    renew(customer)
    wait_for(lambda: gates_tier(customer) == "builder")
    assert invoices(customer)[0].amount_paid == 4900
    assert len(wait_for(lambda: stack.mails(customer.email, "plan changed"))) == 1
    wait_for(lambda: customer.subscriptions[0].schedule is None, what="the portal to be free")


def test_a_downgrade_that_the_seller_makes_in_stripe_applies_at_once(stack):
    customer = on_tier(stack, "pro")
    subscription = customer.subscriptions[0]
    item = {"id": subscription["items"].data[0].id, "price": price_of(stack, "builder")}
    stack.stripe.subscriptions.update(subscription.id, {"items": [item]})
    wait_for(lambda: gates_tier(customer) == "builder")


def test_a_portal_cancellation_keeps_access_until_the_periods_end(stack):
    customer = on_tier(stack, "pro")
    in_portal(customer, action="cancel")
    wait_for(lambda: stored(customer)["subscription"]["cancel_at"])
    assert gates_tier(customer) == "pro"
    renew(customer)
    wait_for(lambda: gates_tier(customer) == 402)


def test_a_failed_payment_has_grace_then_locks_out_and_recovers(stack):
    customer = on_tier(stack, "pro")
    renew(customer, paid=False)
    wait_standing(customer, "pro", "past_due")
    grace_until = stored(customer)["subscription"]["grace_until"]
    assert round((grace_until - datetime.now(UTC)).total_seconds() / 3600) == 72
    assert gates_tier(customer) == "pro"

    control(stack, f"subscriptions/{customer.subscriptions[0].id}/give-up", status="unpaid")
    wait_for(lambda: gates_tier(customer) == 402)
    assert standing(customer) == ("pro", "unpaid")

    in_portal(customer, action="card", card=GOOD_CARD)
    in_portal(customer, action="pay")
    wait_for(lambda: gates_tier(customer) == "pro")


def test_a_return_through_checkout_keeps_the_account_and_its_key(stack):
    customer = paid_by_checkout(stack, "builder")
    account_id = customer.id
    cancel_now(customer)
    wait_standing(customer, "builder", "cancelled")
    checkout, link = start_checkout(stack, customer.email, "pro")
    pay(stack, link)
    wait_completed(stack, checkout)
    wait_for(lambda: gates_tier(customer) == "pro")
    assert customer.api.get("/auth/me").json()["account_id"] == account_id


def test_a_monthly_quota_renews_on_the_first(stack):
    customer = paid_by_checkout(stack, "starter")
    end = datetime.fromtimestamp(customer.subscriptions[0]["items"].data[0].current_period_end, UTC)
    assert (end.day, end.hour, end.minute, end.second) == (1, 0, 0, 0)


def delayed_checkout(stack):
    email = new_email()
    checkout, link = start_checkout(stack, email)
    pay(stack, link, method="delayed")
    records = stack.mongo.keytoll_billing.checkouts
    wait_for(lambda: records.find_one({"_id": checkout["session_id"], "state": "paying"}))
    return email, checkout, link.rpartition("/")[2]


def poll(stack, checkout):
    return stack.client().get(checkout["poll_url"]).json()["status"]


def test_a_delayed_payment_is_pending_until_it_settles_and_cannot_be_made_twice(stack):
    email, checkout, session_id = delayed_checkout(stack)
    again = stack.client().post("/auth/checkout", json={"email": email, "tier": "pro"})
    assert again.status_code == 200
    assert "on its way" in stack.mails(email)[-1]["subject"]
    (payer,) = stack.stripe.customers.list({"email": email}).data
    assert len(stack.stripe.checkout.sessions.list({"customer": payer.id}).data) == 1
    assert poll(stack, checkout) == "pending"
    assert not stack.mongo.keytoll_accounts.accounts.find_one({"email": email})

    control(stack, f"checkout/{session_id}/settle", paid=True)
    wait_completed(stack, checkout)


def test_a_delayed_payment_that_fails_opens_no_account_and_frees_the_address(stack):
    email, checkout, session_id = delayed_checkout(stack)
    control(stack, f"checkout/{session_id}/settle", paid=False)
    wait_for(lambda: poll(stack, checkout) == "expired")
    assert not stack.mongo.keytoll_accounts.accounts.find_one({"email": email})

    second, link = start_checkout(stack, email)
    pay(stack, link)
    wait_completed(stack, second)
    (payer,) = stack.stripe.customers.list({"email": email}).data
    assert len(stack.stripe.subscriptions.list({"customer": payer.id}).data) == 1


def test_an_operators_tier_outranks_stripe_until_a_new_subscription(stack):
    customer = on_tier(stack, "builder")
    customer.operate(SetAccount(account=customer.email, tier="enterprise"))
    assert_problem(customer.api.post("/v1/account/tier", json={"tier": "pro"}), 403, "forbidden")
    cancel_now(customer)
    wait_stored(customer, status="cancelled")
    accounts = stack.mongo.keytoll_accounts.accounts
    wait_for(lambda: accounts.find_one({"_id": customer.id, "subscription.status": "cancelled"}))
    assert gates_tier(customer) == "enterprise"

    assert change_tier(customer, "pro")["status"] == "restarted"
    assert gates_tier(customer) == "pro"


def test_a_suspension_outlasts_a_renewal(stack):
    customer = on_tier(stack, "pro")
    customer.operate(SetSuspension(account=customer.email, suspended=True))
    version = stored(customer)["subscription"]["version"]
    renew(customer)
    query = {"_id": customer.id, "subscription.version": {"$gt": version}}
    wait_for(lambda: stack.mongo.keytoll_accounts.accounts.find_one(query))
    assert gates_tier(customer) == 403


def test_an_operators_account_can_open_the_portal_and_keeps_its_tier(stack):
    customer = made_by_operator(stack, "agency")
    in_portal(customer, action="card", card=FAILS_WHEN_CHARGED)
    in_portal(customer, action="card", card=GOOD_CARD)
    assert customer.subscriptions == []
    assert gates_tier(customer) == "agency"
