"""What a seller does in Stripe's dashboard, and what Keytoll then does."""

from datetime import UTC, datetime, timedelta

import pytest

from keytoll_contracts.support import SetSuspension
from tests.billing.subscribers import (
    ask_for,
    billed,
    cancel_now,
    change_tier,
    control,
    finish_renewal,
    gates_tier,
    hand_made_price,
    in_portal,
    in_stripe,
    invoices,
    item_of,
    mark_done,
    notice_kinds,
    on_tier,
    overage_items,
    price_of,
    reconcile,
    renew,
    report,
    settle,
    standing,
    start_renewal,
    stored,
    wait_notice,
    wait_standing,
    wait_stored,
)
from tests.customers import assert_problem, paid_by_checkout, pay
from tests.waiting import wait_for


def give_up(customer, status="unpaid"):
    control(customer.stack, f"subscriptions/{customer.subscriptions[0].id}/give-up", status=status)


@pytest.mark.parametrize("kind", ["unknown_price", "several_items"])
def test_a_surprise_keeps_the_tier_follows_the_status_and_bills_overage(stack, kind):
    customer = on_tier(stack, "tiny")
    item = {"price": hand_made_price(stack)}
    if kind == "unknown_price":
        item["id"] = item_of(customer).id
    in_stripe(customer, items=[item], proration_behavior="none")
    assert item["price"] in wait_notice(customer, kind).detail
    assert gates_tier(customer) == "tiny"
    assert change_tier(customer, "tiny")["status"] == "unchanged"
    checkout = customer.api.post("/auth/checkout", json={"email": customer.email, "tier": "pro"})
    assert checkout.json()["flow"] == "active"

    report(customer, 25)
    renew(customer, paid=False)
    wait_for(lambda: billed(customer) == [100])
    give_up(customer)
    wait_for(lambda: gates_tier(customer) == 402)
    assert standing(customer) == ("tiny", "unpaid")


def test_a_notice_that_is_marked_as_done_stays_so_and_one_that_is_mended_goes(stack):
    customer = on_tier(stack, "pro")
    in_stripe(customer, items=[{"id": item_of(customer).id, "quantity": 3}])
    mark_done(stack, wait_notice(customer, "quantity"))
    change_tier(customer, "pro")
    assert notice_kinds(customer) == []
    in_stripe(customer, items=[{"id": item_of(customer).id, "quantity": 4}])
    wait_notice(customer, "quantity")
    in_stripe(customer, items=[{"id": item_of(customer).id, "quantity": 1}])
    wait_for(lambda: notice_kinds(customer) == [])


def test_a_downgrade_changes_only_the_price(stack):
    customer = on_tier(stack, "pro")
    coupon = stack.stripe.coupons.create({"percent_off": 50, "duration": "forever"}).id
    rate = {"display_name": "VAT", "percentage": 10, "inclusive": False}
    terms = {"quantity": 3, "discounts": [{"coupon": coupon}]}
    terms["tax_rates"] = [stack.stripe.tax_rates.create(rate).id]
    in_stripe(customer, items=[{"id": item_of(customer).id, **terms}], proration_behavior="none")
    assert change_tier(customer, "builder")["status"] == "scheduled"
    renew(customer)
    wait_standing(customer, "builder", "active")
    assert invoices(customer)[0].total == 8085  # 3 x $49, half off, and 10% tax


def test_a_coupon_does_not_cut_overage(stack):
    customer = on_tier(stack, "tiny")
    coupon = stack.stripe.coupons.create({"percent_off": 50, "duration": "forever"}).id
    in_stripe(customer, discounts=[{"coupon": coupon}])
    report(customer, 100)
    draft = start_renewal(customer)
    wait_for(lambda: billed(customer))
    assert finish_renewal(customer, draft).amount_paid == 250 + 400


def schedule_by_hand(customer, price=None, **terms):
    schedules = customer.stack.stripe.subscription_schedules
    made = schedules.create({"from_subscription": customer.subscriptions[0].id})
    now = made.phases[0]
    phases = [
        {
            "items": [{"price": item_of(customer).price.id}],
            "start_date": now.start_date,
            "end_date": now.end_date,
        }
    ]
    if price:
        phases.append({"items": [{"price": price}], "duration": {"interval": "month"}})
    schedules.update(made.id, {"phases": phases, **terms})


@pytest.mark.parametrize("plan", ["a price rise", "a schedule that cancels", "a cancellation"])
def test_the_customer_cannot_take_back_what_the_seller_has_planned(stack, plan):
    customer = on_tier(stack, "pro")
    in_portal(customer, action="card", card="4242424242424242")
    if plan == "a price rise":
        schedule_by_hand(customer, hand_made_price(stack, 19900))
    elif plan == "a schedule that cancels":
        schedule_by_hand(customer, end_behavior="cancel")
    else:
        in_stripe(customer, cancel_at_period_end=True)
    assert change_tier(customer, "pro")["status"] == "unchanged"
    assert_problem(ask_for(customer, "builder"), 403, "forbidden")
    renewed = renew(customer)
    if plan == "a price rise":
        assert invoices(customer)[0].total == 19900
    else:
        assert renewed["status"] == "canceled"


def test_net_30_is_served_until_the_due_date_and_grace_counts_from_it(stack):
    customer = on_tier(stack, "pro")
    cancel_now(customer)
    terms = {"collection_method": "send_invoice", "days_until_due": 30}
    items = [{"price": price_of(stack, "agency")}]
    made = stack.stripe.subscriptions.create(
        {"customer": customer.stripe_id, "items": items, **terms}
    )
    wait_for(lambda: invoices(customer)[0].status == "open")
    wait_for(lambda: gates_tier(customer) == "agency")

    control(stack, f"invoices/{made.latest_invoice}/overdue", days=1)
    wait_standing(customer, "agency", "past_due")
    left = stored(customer)["subscription"]["grace_until"] - datetime.now(UTC)
    assert (round(left / timedelta(hours=1)), gates_tier(customer)) == (48, "agency")
    pay(stack, invoices(customer)[0].hosted_invoice_url)
    wait_standing(customer, "agency", "active")


def test_a_paused_collection_is_served_with_a_notice_and_its_overage_waits(stack):
    customer = on_tier(stack, "tiny")
    in_stripe(customer, pause_collection={"behavior": "void"})
    wait_notice(customer, "collection_paused")
    report(customer, 25)
    renewed = renew(customer, paid=None)
    period_end = datetime.fromtimestamp(renewed["items"]["data"][0]["current_period_end"], UTC)
    wait_stored(customer, period_end=period_end, status="active")
    assert billed(customer) == []
    assert_problem(ask_for(customer, "agency"), 403, "forbidden")
    in_stripe(customer, pause_collection="")
    wait_for(lambda: billed(customer) == [100])
    assert notice_kinds(customer) == ["renewal_voided"]


def test_a_refund_and_a_dispute_change_no_access_and_are_notices(stack):
    customer = paid_by_checkout(stack, "pro")
    (charge,) = stack.stripe.charges.list({"customer": customer.stripe_id}).data
    stack.stripe.refunds.create({"charge": charge.id, "amount": 1000})
    assert wait_notice(customer, "refund").micros == 10_000_000
    with stack.webhooks("drop"):
        dispute = control(stack, f"charges/{charge.id}/dispute")
        reconcile(stack)
    assert (notice_kinds(customer), gates_tier(customer)) == (["dispute", "refund"], "pro")
    control(stack, f"disputes/{dispute['id']}/close", status="won")
    wait_for(lambda: notice_kinds(customer) == ["refund"])


def test_what_a_deleted_customer_owes_is_listed_until_it_is_marked_as_done(stack):
    customer = on_tier(stack, "tiny")
    report(customer, 20)
    with stack.webhooks("drop"):
        renew(customer)
        reconcile(stack)
    assert [item.invoice for item in overage_items(customer)] == [None]
    report(customer, 30)
    stack.stripe.customers.delete(customer.stripe_id)
    notice = wait_notice(customer, "unbillable")
    assert (notice.micros, settle(customer).micros) == (1_200_000, 1_200_000)
    mark_done(stack, notice)
    assert (settle(customer), notice_kinds(customer)) == (None, [])


def test_an_overage_item_that_the_seller_deletes_is_forgiven(stack):
    customer = on_tier(stack, "tiny")
    report(customer, 20)
    start_renewal(customer)
    (item,) = wait_for(lambda: overage_items(customer))
    stack.stripe.invoice_items.delete(item.id)
    cancel_now(customer)
    wait_for(lambda: stored(customer)["billed_period"].endswith("ended"))
    assert (settle(customer), billed(customer)) == (None, [])


def test_an_open_invoice_of_a_cancelled_subscription_is_reported_after_a_restart(stack):
    customer = on_tier(stack, "tiny")
    renew(customer, paid=False)
    failed = invoices(customer)[0].id
    give_up(customer, "canceled")
    assert change_tier(customer, "tiny")["status"] == "restarted"
    assert failed in wait_notice(customer, "invoice_unpaid").detail
    stack.stripe.invoices.void_invoice(failed)
    wait_for(lambda: notice_kinds(customer) == [])


def test_a_subscription_that_the_seller_replaces_by_hand_is_a_notice(stack):
    customer = on_tier(stack, "pro")
    cancel_now(customer)
    items = [{"price": hand_made_price(stack)}]
    made = stack.stripe.subscriptions.create({"customer": customer.stripe_id, "items": items})
    assert made.id in wait_notice(customer, "other_subscription").detail


def test_a_suspended_customer_who_signs_in_can_cancel_and_nothing_else(stack):
    customer = on_tier(stack, "pro")
    change_tier(customer, "builder")
    customer.operate(SetSuspension(account=customer.email, suspended=True))
    wait_notice(customer, "suspended_and_paying")
    assert_problem(customer.api.post("/v1/account/portal"), 403, "forbidden")
    url = customer.browser.post("/v1/account/portal").json()["url"]
    for form in (
        {"action": "switch", "lookup_key": "keytoll_agency"},
        {"action": "card", "card": "4242424242424242"},
    ):
        assert stack.http.post(url, data=form).status_code == 400
    pay(stack, url, action="cancel")
    wait_for(lambda: notice_kinds(customer) == [])
    assert renew(customer)["status"] == "canceled"
