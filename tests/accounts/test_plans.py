"""What accounts may do after their tier, or keytoll.toml, has changed."""

from datetime import UTC, datetime, timedelta

import pytest

from keytoll_contracts.access import Limits
from keytoll_contracts.support import SetAccount, ShowAccount
from tests.billing.subscribers import change_tier, on_tier
from tests.customers import made_by_operator
from tests.gate.gateways import statuses
from tests.ops.commands import Keytoll
from tests.stack import config_text


def monthly_calls(customer):
    return customer.api.get("/auth/me").json()["limits"]["monthly_calls"]


def test_own_limits_end_when_the_customer_buys_another_tier(stack):
    customer = on_tier(stack, "tiny")
    customer.set_limits(monthly_calls=7)
    customer.api.put("/v1/account/spend-cap", json={"amount": "1"}).raise_for_status()
    assert monthly_calls(customer) == 7
    change_tier(customer, "tiny_plus")
    assert customer.api.get("/gate/check").headers["ratelimit-policy"] == '"month";q=10'
    entries = customer.api.get("/v1/account/audit").json()["entries"]
    (ended,) = [entry for entry in entries if entry["action"] == "limits.ended"]
    assert ended["details"] == {"tier": "tiny", "monthly_calls": 7}


def test_own_limits_end_with_an_assigned_tier_and_can_come_with_the_next(stack, tmp_path):
    keytoll = Keytoll(stack.env, tmp_path)
    customer = made_by_operator(stack, "tiny", monthly_calls=7, rpm=9)
    customer.operate(SetAccount(account=customer.email, tier="tiny"))
    assert monthly_calls(customer) == 7

    said = keytoll("accounts", "set", customer.email, "--tier", "tiny_plus", "--monthly-calls", 7)
    assert "have ended: monthly_calls, rpm." in said.err
    assert "end when the account leaves tiny_plus" in said.err
    assert stack.ask(ShowAccount(account=customer.email)).own_limits == Limits(monthly_calls=7)
    customer.operate(SetAccount(account=customer.email, tier="tiny"))
    assert monthly_calls(customer) == 5


def with_tier(calls, seats):
    tier = f'price = "1"\nmonthly_calls = {calls}\nentitlements = {{ seats = {seats} }}'
    return f"{config_text()}\n[tiers.passing]\n{tier}\n"


def share_of_the_month_left():
    now = datetime.now(UTC)
    start = datetime(now.year, now.month, 1, tzinfo=UTC)
    end = (start + timedelta(days=31)).replace(day=1)
    return (end - now) / (end - start)


def test_edits_to_the_plans_hold_from_the_first_call_and_outlast_their_tier(stack, tmp_path):
    edited = with_tier(calls=4, seats=2).replace("[billing]", "[billing]\nprorate_quota = true")
    with stack.down("accounts"):
        with stack.replica("accounts", with_tier(calls=2, seats=1)):
            idle, other = made_by_operator(stack, "passing"), made_by_operator(stack, "passing")
            assert statuses(idle.api, 3) == [200, 200, 429]
            assert statuses(other.api, 1) == [200]

        with stack.replica("gateway", edited) as url:
            with stack.replica("accounts", edited):
                first = stack.client(idle.key, url).get("/gate/check")
                assert first.status_code == 200
                assert first.headers["ratelimit-policy"] == '"month";q=4'
                assert first.headers["x-keytoll-entitlements"] == '{"seats":2}'
                check_that_a_new_subscriber_has_a_share(stack, Keytoll(stack.env, tmp_path))
            # With accounts down, the copy serves.
            assert statuses(stack.client(other.key, url), 2) == [200, 429]

    # The sandbox's own accounts is back, and its file has no such tier.
    for customer in (idle, other):
        assert monthly_calls(customer) == 4
        customer.operate(SetAccount(account=customer.email, tier="tiny"))


def check_that_a_new_subscriber_has_a_share(stack, keytoll):
    customer = on_tier(stack, "starter")
    quota = monthly_calls(customer)
    left = share_of_the_month_left()
    # It signed up on the free tier, which counts from the 1st.
    assert quota == pytest.approx(1000 * (1 - left) + 25_000 * left, abs=3)
    assert customer.api.get("/gate/check").headers["ratelimit-policy"].endswith(f";q={quota}")
    assert keytoll.json("accounts", "show", customer.email)["limits"]["monthly_calls"] == quota
    customer.browser.post("/v1/account/key-review", json={"decision": "keep"}).raise_for_status()
    for page in ("/dashboard", "/dashboard/billing"):
        assert f"{quota:,}" in customer.browser.get(page, follow_redirects=True).text
