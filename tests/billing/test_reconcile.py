"""What webhooks missed is repaired, by command and on a schedule."""

import time
from datetime import UTC, datetime, timedelta

import pytest

from keytoll_billing.stripe_api.events import LISTED_EVENTS
from tests.billing.subscribers import (
    billed,
    cancel_now,
    change_tier,
    control,
    gates_tier,
    in_portal,
    in_stripe,
    item_of,
    last_call,
    notice_kinds,
    on_tier,
    reconcile,
    renew,
    report,
    standing,
    stored,
    stripe_calls,
    wait_standing,
    wait_stored,
)
from tests.customers import (
    new_email,
    pay,
    sign_in,
    signed_up_by_card,
    start_checkout,
    wait_completed,
)
from tests.stack import config_text
from tests.waiting import wait_for


def test_with_webhooks_dropped_the_payer_gets_in_and_the_leaver_does_not(stack):
    leaver, email = on_tier(stack, "pro"), new_email()
    checkout, link = start_checkout(stack, email)
    wait_for(lambda: stored(leaver)["billed_period"])
    with stack.webhooks("drop"):
        pay(stack, link)
        cancel_now(leaver)
        repaired, _ = reconcile(stack)
    details = {each.account_id: each.detail for each in repaired}
    assert details[leaver.id].endswith("and is cancelled on pro.")
    wait_completed(stack, checkout)
    wait_for(lambda: gates_tier(leaver) == 402)


def test_when_nothing_differs_only_lists_are_read(stack):
    customers = [on_tier(stack, "pro") for _ in range(2)] + [signed_up_by_card(stack)]
    in_portal(customers[0], action="cancel")
    renew(customers[1], paid=False)
    renew(customers[2])

    def costs_only_the_lists():
        start = last_call(stack)
        repaired, _ = reconcile(stack)
        paths = [each["path"] for each in stripe_calls(stack, start)]
        every = stack.stripe.subscriptions.list({"status": "all", "limit": 100})
        pages = -(-sum(1 for _ in every.auto_paging_iter()) // 100)
        others = [path for path in paths if path != "/v1/events"]
        assert (repaired, others) == ([], ["/v1/subscriptions"] * pages)
        return True

    wait_for(costs_only_the_lists)


def test_a_free_renewal_costs_no_read(stack):
    customer = signed_up_by_card(stack)
    subscription_id = customer.subscriptions[0].id
    wait_for(lambda: stored(customer)["billed_period"])
    stack.wait_for_stripe_events()
    start = last_call(stack)
    renewed = control(stack, f"subscriptions/{subscription_id}/renew", pause=0)
    stack.wait_for_stripe_events()
    assert stripe_calls(stack, start) == []
    period_end = stored(customer)["subscription"]["period_end"]
    assert period_end.timestamp() == renewed["items"]["data"][0]["current_period_end"]


def test_a_cancellation_that_rabbitmq_lost_is_repaired(stack):
    customer = on_tier(stack, "pro")
    accounts = stack.mongo.keytoll_accounts.accounts
    served = accounts.find_one({"_id": customer.id})["subscription"]
    cancel_now(customer)
    wait_standing(customer, "pro", "cancelled")
    accounts.update_one({"_id": customer.id}, {"$set": {"subscription": served}})
    assert standing(customer) == ("pro", "active")

    assert customer.id in [each.account_id for each in reconcile(stack)[0]]
    assert standing(customer) == ("pro", "cancelled")


def test_billing_restored_to_an_older_version_is_not_ignored(stack):
    customer = on_tier(stack, "builder")
    stack.wait_for_stripe_events()
    backup = stored(customer)
    for tier in ("pro", "agency"):
        change_tier(customer, tier)
    with stack.webhooks("drop"):
        stack.mongo.keytoll_billing.customers.replace_one({"_id": customer.id}, backup)
        cancel_now(customer)
        reconcile(stack)
    wait_standing(customer, "agency", "cancelled")


def forget_as_a_restore_would(customer):
    mongo = customer.stack.mongo
    mongo.keytoll_billing.customers.delete_one({"_id": customer.id})
    mongo.keytoll_accounts.accounts.delete_one({"_id": customer.id})
    mongo.keytoll_accounts.addresses.delete_one({"_id": customer.email})


@pytest.mark.parametrize("first", ["checkout", "reconcile"])
def test_a_subscriber_whom_a_restore_lost_gets_an_account_and_cannot_buy_twice(stack, first):
    customer = on_tier(stack, "pro")
    stack.wait_for_stripe_events()
    forget_as_a_restore_would(customer)
    if first == "reconcile":
        reconcile(stack)
        assert stack.mongo.keytoll_accounts.accounts.find_one({"email": customer.email})
    _, link = start_checkout(stack, customer.email)
    assert "token=" in link
    me = sign_in(stack, customer.email).get("/auth/me").json()
    assert (me["tier"], me["status"], len(customer.subscriptions)) == ("pro", "active", 1)


class TestWithOtherSettings:
    """Two replicas with a short schedule and grace, and an older price of the seller's."""

    @pytest.fixture(scope="class")
    @classmethod
    def older_price(cls, stack):
        terms = {"currency": "usd", "unit_amount": 2900, "recurring": {"interval": "year"}}
        price = stack.stripe.prices.create({**terms, "product_data": {"name": "Old"}}).id
        config = config_text().replace("[tiers.pro]", f'[tiers.pro]\nstripe_prices = ["{price}"]')
        config = config.replace(
            "reconcile_per_second = 100",
            f"reconcile_per_second = 10\nreconcile_seconds = 1\ngrace_days = {3 / 86400:.8f}",
        )
        with stack.down("billing"):
            with stack.replica("billing", config), stack.replica("billing", config):
                yield price
            stack.mongo.keytoll_billing.rounds.delete_many({})

    def test_the_schedule_repairs_and_the_grace_runs_out(self, stack, older_price):
        customer = on_tier(stack, "pro")
        with stack.webhooks("drop"):
            renew(customer, paid=False)
            wait_standing(customer, "pro", "past_due")
            wait_for(lambda: gates_tier(customer) == 402)
            renew(customer, paid=False)
            period_end = stored(customer)["subscription"]["period_end"]
            grace_until = stored(customer)["subscription"]["grace_until"]
            renew(customer, paid=False)
            wait_for(lambda: stored(customer)["subscription"]["period_end"] > period_end)
            assert stored(customer)["subscription"]["grace_until"] == grace_until
            assert (standing(customer), gates_tier(customer)) == (("pro", "past_due"), 402)
            in_portal(customer, action="pay")
            wait_for(lambda: gates_tier(customer) == "pro")

    def test_replicas_take_turns_and_a_scheduled_round_reads_only_new_events(
        self, stack, older_price
    ):
        rounds = stack.mongo.keytoll_billing.rounds

        def wait_rounds(count):
            seen = set()
            wait_for(lambda: seen.add(rounds.find_one()["due_at"]) or len(seen) > count, 60)

        stack.wait_for_stripe_events()
        wait_rounds(2)
        start = last_call(stack)
        wait_rounds(3)
        paths = [each["path"] for each in stripe_calls(stack, start)]
        since = {"gte": int(time.time()) - 90}
        recent = {"created": since, "types": list(LISTED_EVENTS), "limit": 100}
        pages = -(-sum(1 for _ in stack.stripe.events.list(recent).auto_paging_iter()) // 100)
        assert set(paths) == {"/v1/events"}
        assert 2 <= len(paths) <= 4 * pages

    def test_a_yearly_price_is_called_so_and_its_overage_is_billed_monthly(
        self, stack, older_price
    ):
        customer = on_tier(stack, "builder")
        in_stripe(customer, items=[{"id": item_of(customer).id, "price": older_price}])
        wait_stored(customer, tier="pro", interval="year", price_micros=29_000_000)
        assert notice_kinds(customer) == []
        wait_for(lambda: stored(customer)["review_at"] is None)
        report(customer, 25, datetime.now(UTC).date().replace(day=1) - timedelta(days=1))
        wait_for(lambda: billed(customer) == [100])
        cancel_now(customer)
        wait_standing(customer, "pro", "cancelled")

    def test_an_unpaid_checkout_expires_with_its_records(self, stack, older_price):
        unpaid, paid = new_email(), on_tier(stack, "pro")
        start_checkout(stack, unpaid)
        addresses, billing = stack.mongo.keytoll_accounts.addresses, stack.mongo.keytoll_billing
        account_id = addresses.find_one({"_id": unpaid})["account_id"]
        past = {"$set": {"expires_at": datetime.now(UTC)}}
        billing.checkouts.update_many({"account_id": account_id}, past)
        addresses.update_many({"_id": {"$in": [unpaid, paid.email]}}, past)
        config = config_text().replace("[checkout]", "[checkout]\nkeep_unpaid_seconds = 0.2")
        with stack.replica("accounts", config):
            wait_for(lambda: not addresses.find_one({"_id": unpaid}))
        assert not billing.customers.find_one({"_id": account_id})
        assert stack.stripe.customers.list({"email": unpaid}).data == []
        assert addresses.find_one({"_id": paid.email})["expires_at"].year == 9999
