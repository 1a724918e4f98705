"""What webhooks missed is repaired, by command and on a schedule."""

import json

import pytest

from tests.billing.subscribers import (
    cancel_now,
    gates_tier,
    in_portal,
    last_call,
    on_tier,
    reconcile,
    renew,
    standing,
    stored,
    stripe_calls,
    wait_standing,
)
from tests.customers import new_email, pay, start_checkout, wait_completed
from tests.stack import config_text
from tests.waiting import wait_for


def test_with_webhooks_dropped_the_payer_gets_in_and_the_leaver_does_not(stack):
    leaver, email = on_tier(stack, "pro"), new_email()
    checkout, link = start_checkout(stack, email)
    wait_for(lambda: stored(leaver)["billed_period"])
    with stack.webhooks("drop"):
        pay(stack, link)
        cancel_now(leaver)
        report = json.loads(stack.cli("billing", "reconcile", "--json", code=None).stdout)
    details = {each["account_id"]: each["detail"] for each in report["repaired"]}
    assert details[leaver.id].endswith("and is cancelled on pro.")
    wait_completed(stack, checkout)
    wait_for(lambda: gates_tier(leaver) == 402)


def test_when_nothing_differs_a_hundred_subscriptions_cost_one_call(stack):
    customers = [on_tier(stack, "pro") for _ in range(3)]
    in_portal(customers[0], action="cancel")
    renew(customers[1], paid=False)

    def costs_only_the_list():
        start = last_call(stack)
        repaired, _ = reconcile(stack)
        calls = stripe_calls(stack, start)
        every = stack.stripe.subscriptions.list({"status": "all", "limit": 100})
        pages = -(-sum(1 for _ in every.auto_paging_iter()) // 100)
        assert (repaired, [each["path"] for each in calls]) == ([], ["/v1/subscriptions"] * pages)
        return True

    wait_for(costs_only_the_list)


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

    def test_replicas_take_turns(self, stack, older_price):
        rounds = stack.mongo.keytoll_billing.rounds
        start, seen = last_call(stack), set()
        wait_for(lambda: seen.add(rounds.find_one()["due_at"]) or len(seen) > 3)
        times = [each["time"] for each in stripe_calls(stack, start)]
        every = stack.stripe.subscriptions.list({"status": "all", "limit": 100})
        pages = -(-sum(1 for _ in every.auto_paging_iter()) // 100)
        assert 2 * pages <= len(times) <= 4 * pages

    def test_an_older_price_maps_to_the_tier_that_lists_it(self, stack, older_price):
        customer = on_tier(stack, "builder")
        subscription = customer.subscriptions[0]
        item = {"id": subscription["items"].data[0].id, "price": older_price}
        stack.stripe.subscriptions.update(subscription.id, {"items": [item]})
        wait_standing(customer, "pro", "active")
        cancel_now(customer)
        wait_standing(customer, "pro", "cancelled")
