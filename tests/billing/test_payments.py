"""Access follows what was paid, however a payment goes wrong."""

from datetime import UTC, datetime

import pytest

from keytoll_billing import months
from keytoll_contracts.billing import CatchUpUsage, EmailCheckout
from keytoll_contracts.gateway import SpendCapInForce
from tests.billing.subscribers import (
    GOOD_CARD,
    ask_for,
    billed,
    cancel_now,
    change_tier,
    control,
    gates_tier,
    in_portal,
    in_stripe,
    invoices,
    item_of,
    mark_done,
    notice_kinds,
    notices,
    on_tier,
    overage_items,
    price_of,
    reconcile,
    renew,
    report,
    settle,
    standing,
    stored,
    usage,
    wait_notice,
    wait_standing,
    wait_stored,
)
from tests.customers import (
    assert_problem,
    link_in,
    made_by_operator,
    new_email,
    paid_by_checkout,
    pay,
    signed_up_by_card,
    start_checkout,
    wait_completed,
)
from tests.stack import config_text
from tests.waiting import wait_for

NEEDS_HOLDER = "4000002760003184"


def test_a_switch_to_free_does_not_clear_a_renewal_that_stripe_gave_up_on(stack):
    customer = paid_by_checkout(stack, "agency")
    opened_in_time = customer.api.post("/v1/account/portal").json()["url"]
    renew(customer, paid=False)
    control(stack, f"subscriptions/{customer.subscriptions[0].id}/give-up", status="unpaid")
    wait_standing(customer, "agency", "unpaid")
    switch = {"action": "switch", "lookup_key": "keytoll_free"}
    opened_late = customer.api.post("/v1/account/portal").json()["url"]
    assert stack.http.post(opened_late, data=switch).status_code == 400

    pay(stack, opened_in_time, **switch)
    wait_stored(customer, next_tier="free")
    assert (standing(customer), gates_tier(customer)) == (("agency", "unpaid"), 402)
    assert stack.stripe.customers.retrieve(customer.stripe_id).balance == 0
    in_portal(customer, action="pay")
    wait_for(lambda: gates_tier(customer) == "agency")


@pytest.mark.parametrize("arrives", [True, False])
def test_an_upgrade_by_bank_debit_takes_effect_only_if_it_arrives(stack, arrives):
    customer = on_tier(stack, "tiny")
    report(customer, 20)
    with stack.webhooks("drop"):
        renew(customer)
        reconcile(stack)
    in_portal(customer, action="card", method="delayed")
    assert (
        "on its way"
        in assert_problem(ask_for(customer, "growth"), 402, "subscription_inactive")["message"]
    )
    assert gates_tier(customer) == "tiny"
    upgrade = invoices(customer)[0].id
    control(stack, f"invoices/{upgrade}/settle", paid=arrives)
    if arrives:
        wait_for(lambda: gates_tier(customer) == "growth")
        return
    wait_for(lambda: item_of(customer).price.id == price_of(stack, "tiny"))
    assert standing(customer) == ("tiny", "active")
    (mail,) = wait_for(lambda: stack.mails(customer.email, "upgrade did not go through"))
    assert "upgrade to Growth" in mail["text"]
    # The overage that went down with the voided invoice is pending again.
    wait_for(lambda: [item.invoice for item in overage_items(customer)] == [upgrade, None])

    in_stripe(
        customer,
        items=[{"id": item_of(customer).id, "price": price_of(stack, "growth")}],
        proration_behavior="none",
    )
    wait_for(lambda: gates_tier(customer) == "growth")


def test_a_switch_while_an_upgrade_is_unpaid_earns_neither_a_tier_nor_a_credit(stack):
    customer = on_tier(stack, "builder")
    opened_earlier = customer.api.post("/v1/account/portal").json()["url"]
    in_portal(customer, action="card", method="delayed")
    assert ask_for(customer, "agency").status_code == 402
    upgrade = invoices(customer)[0].id
    switch = {"action": "switch", "lookup_key": "keytoll_pro"}
    assert stack.http.post(opened_earlier, data=switch).status_code == 303
    wait_for(lambda: item_of(customer).price.id == price_of(stack, "agency"))
    control(stack, f"invoices/{upgrade}/settle", paid=False)
    wait_for(lambda: item_of(customer).price.id == price_of(stack, "builder"))
    wait_stored(customer, tier="builder", status="active", next_tier=None, plan_changes="portal")
    assert stack.stripe.customers.retrieve(customer.stripe_id).balance == 0


def test_a_renewal_by_bank_debit_is_served_until_it_bounces(stack):
    customer = on_tier(stack, "pro")
    in_portal(customer, action="card", method="delayed")
    renew(customer, paid=None)
    assert change_tier(customer, "pro")["status"] == "unchanged"
    assert (invoices(customer)[0].status, standing(customer)) == ("open", ("pro", "active"))
    control(stack, f"invoices/{invoices(customer)[0].id}/settle", paid=False)
    wait_standing(customer, "pro", "past_due")


@pytest.mark.parametrize("restart", [False, True])
def test_a_card_that_needs_its_holder_leads_to_a_page_to_pay_on(stack, restart):
    customer = on_tier(stack, "pro")
    in_portal(customer, action="card", card=NEEDS_HOLDER)
    if restart:
        cancel_now(customer)
    else:
        change_tier(customer, "builder")
    for _ in range(2):
        problem = assert_problem(ask_for(customer, "agency"), 402, "card_declined")
    assert "holder" in problem["message"] and standing(customer)[0] == "pro"
    assert problem["actions"][0]["rel"] == "pay"
    pay(stack, problem["actions"][0]["href"], card=NEEDS_HOLDER)
    wait_stored(customer, tier="agency", status="active", next_tier=None)
    assert invoices(customer, status="open") == []


def test_a_move_to_a_monthly_quota_renews_on_the_first(stack):
    customer = paid_by_checkout(stack, "builder")
    started = datetime.fromtimestamp(item_of(customer).current_period_start, UTC)
    first = months.start_of_next_month(started)
    change_tier(customer, "growth")
    me = customer.api.get("/auth/me").json()
    assert datetime.fromisoformat(me["subscription"]["period_end"]) == first
    report(customer, 25)

    renew(customer, pause=1)
    assert item_of(customer).current_period_start == first.timestamp()
    wait_stored(customer, status="active", period_end=months.start_of_next_month(first))
    wait_for(lambda: billed(customer) == [100])
    wait_for(lambda: customer.subscriptions[0].schedule is None, what="the portal to be free")


def test_a_new_billing_date_does_not_keep_the_customer_from_cancelling(stack):
    customer = paid_by_checkout(stack, "builder")
    change_tier(customer, "growth")
    assert customer.subscriptions[0].schedule
    in_portal(customer, action="cancel")
    wait_for(lambda: stored(customer)["subscription"]["cancel_at"])
    change_tier(customer, "growth")
    wait_stored(customer, cancel_at=None)
    assert stored(customer)["subscription"]["period_end"].day == 1


def test_a_second_checkout_whose_mail_is_refused_leaves_a_true_poll(stack):
    for email in (new_email(), made_by_operator(stack).email):
        first, _ = start_checkout(stack, email)
        with stack.fault("mail", status=422):
            answer = stack.client().post("/auth/checkout", json={"email": email, "tier": "pro"})
        assert_problem(answer, 503, "email_delivery_failed")
        assert stack.client().get(first["poll_url"]).json() == {"status": "expired"}


def test_an_operators_account_is_billed_once_it_has_a_card(stack):
    customer = made_by_operator(stack, "tiny")
    report(customer, 25)
    assert settle(customer).outcome == "unbillable"
    customer.api.post("/v1/account/portal")
    assert (settle(customer).outcome, notice_kinds(customer)) == ("unbillable", ["unbillable"])
    in_portal(customer, action="card", card=GOOD_CARD)
    assert (settle(customer).outcome, invoices(customer)[0].amount_paid) == ("invoiced", 100)
    assert notice_kinds(customer) == []


def test_marking_an_unbillable_sum_as_done_waives_only_what_was_shown(stack):
    customer = made_by_operator(stack, "tiny")
    report(customer, 25)
    settle(customer)
    notice = wait_notice(customer, "unbillable")
    report(customer, 30)
    assert mark_done(stack, notice).done_by == "a test"
    mark_done(stack, notice)
    assert (settle(customer).micros, wait_notice(customer, "unbillable").micros) == (
        200_000,
        200_000,
    )


def test_the_spend_cap_bounds_the_bill_though_redis_lost_its_counters(stack):
    customer, now = on_tier(stack, "tiny"), datetime.now(UTC)
    cap = SpendCapInForce(month=now.date().replace(day=1), micros=1_000_000, at=now)
    for life in ("before", "after"):
        counted = usage(customer, 25, life=life)
        counted.accounts[0].spend_caps.append(cap)
        stack.on_bus(lambda bus, counted=counted: bus.send(counted))
    stack.ask(CatchUpUsage())
    assert (settle(customer).micros, billed(customer)) == (1_000_000, [100])


def test_a_strangers_card_is_detached_when_the_owner_revokes_their_keys(stack):
    customer = on_tier(stack, "tiny")
    report(customer, 25)
    review = customer.browser.post("/v1/account/key-review", json={"decision": "revoke"})
    assert review.status_code == 200, review.text
    answer = customer.browser.post("/v1/account/tier", json={"tier": "pro"})
    assert "no card" in assert_problem(answer, 402, "card_declined")["message"]
    assert stack.stripe.customers.payment_methods.list(customer.stripe_id).data == []
    assert invoices(customer)[0].amount_paid == 100  # the stranger has paid for their own calls


def test_a_strangers_card_is_detached_when_the_owner_pays_by_an_emailed_link(stack):
    customer = signed_up_by_card(stack)
    cancel_now(customer)
    wait_standing(customer, "free", "cancelled")
    checkout, link = start_checkout(stack, customer.email)
    pay(stack, link)
    wait_completed(stack, checkout)

    def saved():
        return [
            each.card.last4
            for each in stack.stripe.customers.payment_methods.list(customer.stripe_id).data
        ]

    wait_for(lambda: saved() == ["4242"])


PERMISSIONS = {
    "charges_and_refunds": "read",
    "checkout_sessions": "write",
    "customer_portal": "write",
    "customers": "write",
    "events": "read",
    "invoices": "write",
    "payment_disputes": "read",
    "payment_methods": "write",
    "prices": "read",
    "setup_intents": "write",
    "subscriptions": "write",
}


def test_the_documented_permissions_suffice_and_a_missing_one_is_named(stack):
    def key_with(permissions):
        return {"KEYTOLL_STRIPE_SECRET_KEY": control(stack, "keys", permissions=permissions)["key"]}

    def refusals():
        return [
            each.detail for each in notices(stack) if "could not start a checkout" in each.detail
        ]

    lacking = key_with(PERMISSIONS | {"checkout_sessions": "read"})
    # A price so low that no prorated part of it can be charged.
    config = config_text() + '\n[tiers.cheap]\nprice = "0.50"\nmonthly_calls = 5\n'
    (stack.directory / "cheap.toml").write_text(config)
    stack.cli("stripe", "sync", KEYTOLL_CONFIG=str(stack.directory / "cheap.toml"))
    with stack.down("billing"):
        with stack.replica("billing", **lacking):
            answer = stack.client().post(
                "/auth/checkout", json={"email": new_email(), "tier": "pro"}
            )
            assert_problem(answer, 503, "service_unavailable")
            (detail,) = refusals()
            assert "rak_checkout_session_write" in detail and "rk_test" not in detail
        with stack.replica("billing", config, **key_with(PERMISSIONS)):
            email = new_email()
            stack.ask(EmailCheckout(email=email, tier="cheap"))
            pay(stack, link_in(stack.mails(email)[-1]))
            subscription = wait_for(
                lambda: stack.mongo.keytoll_billing.customers.find_one({"email": email})[
                    "subscription"
                ]
            )
            assert (subscription["status"], subscription["period_end"].day) == ("active", 1)
            stack.stripe.subscriptions.cancel(subscription["subscription_id"])
            assert refusals() == []

            customer = on_tier(stack, "growth")
            change_tier(customer, "tiny")
            in_portal(customer, action="card", card=GOOD_CARD)
            report(customer, 25)
            assert settle(customer).outcome == "invoiced"
            charge = stack.stripe.charges.list({"customer": customer.stripe_id}).data[0]
            control(stack, f"charges/{charge.id}/dispute")
            wait_notice(customer, "dispute")
            reconcile(stack)
    stack.cli("stripe", "sync")
