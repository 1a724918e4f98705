"""Random histories, with events repeated, reordered and dropped, end where Stripe says."""

import os
from fractions import Fraction
from math import floor

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from tests.billing import subscribers as does
from tests.customers import pay
from tests.waiting import wait_for

HISTORIES = int(os.environ.get("BILLING_HISTORIES", "8"))
# Written out again, so that the sum owes nothing to Keytoll's reading of its configuration.
QUOTAS = {"tiny": (5, Fraction(4)), "tiny_plus": (10, Fraction(1, 4)), "builder": None}
ACCESS = {
    "active": ("active", True),
    "past_due": ("past_due", True),
    "unpaid": ("unpaid", False),
    "canceled": ("cancelled", False),
}
tiers = st.sampled_from(list(QUOTAS))
modes = st.sampled_from(["chaos", "drop", "old ones again"])


class History(RuleBasedStateMachine):
    """What a rule does depends on Stripe's state only, so a seed gives one history."""

    def __init__(self, stack, statuses):
        super().__init__()
        self.stack, self.statuses = stack, statuses
        self.customer = None
        self.quota_calls, self.cents = 0, Fraction(0)

    @property
    def status(self):
        self.statuses.add(status := self.customer.subscriptions[0].status)
        return status

    def webhooks(self, mode):
        if mode == "old ones again":
            made, mode = does.events_of(self.stack, self.customer.stripe_id), "normal"
            for each in made[::-4]:
                does.deliver(self.stack, each)
        self.stack.http.put(f"{self.stack.info['stripe']}/_sandbox/webhooks", json={"mode": mode})

    @initialize(tier=tiers, mode=modes)
    def subscribe(self, tier, mode):
        self.customer = does.on_tier(self.stack, tier)
        self.webhooks(mode)
        self.use(12)

    @rule(calls=st.integers(1, 20), then_settle=st.booleans())
    def use(self, calls, then_settle=False):
        for _ in range(calls):
            self.one_call()
        if then_settle:
            does.settle(self.customer)

    @rule(tier=tiers, in_portal=st.booleans(), mode=modes)
    def change(self, tier, in_portal, mode):
        self.webhooks(mode)
        if in_portal and self.status == "active":
            url = self.customer.api.post("/v1/account/portal").json()["url"]
            form = {"action": "switch", "lookup_key": f"keytoll_{tier}"}
            assert self.stack.http.post(url, data=form).status_code in (303, 400)
        else:
            overdue = self.status in ("past_due", "unpaid")
            answer = self.customer.api.post("/v1/account/tier", json={"tier": tier})
            assert answer.status_code in ((200, 402) if overdue else (200,)), answer.text
        self.use(3)

    @rule(paid=st.booleans(), mode=modes)
    def renew(self, paid, mode):
        self.webhooks(mode)
        if self.status in ("active", "past_due"):
            does.renew(self.customer, paid, pause=0.1)
        self.use(3)

    @rule(outcome=st.sampled_from(["unpaid", "canceled", "paid"]), mode=modes)
    def fail(self, outcome, mode):
        self.renew(False, mode)
        if self.status == "past_due" and outcome != "paid":
            path = f"subscriptions/{self.customer.subscriptions[0].id}/give-up"
            does.control(self.stack, path, status=outcome)
        else:
            does.in_portal(self.customer, action="pay")

    @rule(at_once=st.booleans(), mode=modes)
    def cancel(self, at_once, mode):
        self.webhooks(mode)
        if self.status != "canceled" and at_once:
            does.cancel_now(self.customer)
        elif self.status != "canceled":
            url = self.customer.api.post("/v1/account/portal").json()["url"]
            assert self.stack.http.post(url, data={"action": "cancel"}).status_code in (303, 400)

    @rule(tier=tiers, mode=modes)
    def come_back(self, tier, mode):
        self.webhooks(mode)
        body = {"email": self.customer.email, "tier": tier}
        ended = self.status == "canceled"
        opened = self.stack.client(self.customer.key).post("/auth/checkout", json=body).json()
        assert opened["flow"] == ("reactivation" if ended else "active")
        if ended:
            pay(self.stack, opened["checkout_url"])

    def teardown(self):
        self.webhooks("normal")
        if self.customer:
            does.reconcile(self.stack)
            wait_for(self.has_the_access_that_stripe_implies)
            self.has_been_billed_the_independent_sum()

    def has_the_access_that_stripe_implies(self):
        newest, *older = self.customer.subscriptions
        assert {each.status for each in older} <= {"canceled"}
        tier = newest["items"].data[0].price.lookup_key.removeprefix("keytoll_")
        status, let_in = ACCESS[newest.status]
        # Read from the database, as /auth/me has a limit and counts as a call.
        account = self.stack.mongo.keytoll_accounts.accounts.find_one({"_id": self.customer.id})
        assert (account["subscription"]["tier"], account["subscription"]["status"]) == (
            tier,
            status,
        )
        assert self.one_call() == (tier if let_in else 402)
        return True

    def one_call(self):
        tier = does.gates_tier(self.customer)
        if tier != 402 and QUOTAS[tier]:
            quota, price = QUOTAS[tier]
            if self.quota_calls < quota:
                self.quota_calls += 1
            else:
                self.cents += price
        return tier

    def has_been_billed_the_independent_sum(self):
        """A sum under the smallest charge is billed only at a renewal, so one more is made."""
        does.settle(self.customer)
        assert 0 <= floor(self.cents) - sum(does.billed(self.customer)) < 50
        if self.status != "canceled":
            does.cancel_now(self.customer)
        does.change_tier(self.customer, "builder")
        draft = does.start_renewal(self.customer)
        wait_for(lambda: sum(does.billed(self.customer)) == floor(self.cents), what=self.cents)
        does.finish_renewal(self.customer, draft)
        issued = {each.id for each in does.invoices(self.customer) if each.status != "draft"}
        assert {item.invoice for item in does.overage_items(self.customer)} <= issued


def test_any_history_ends_with_stripes_access_and_the_independent_sum(stack):
    statuses = set()
    run_state_machine_as_test(
        lambda: History(stack, statuses),
        settings=settings(max_examples=HISTORIES, stateful_step_count=10, phases=[Phase.generate]),
    )
    assert {"active", "past_due", "canceled"} <= statuses
