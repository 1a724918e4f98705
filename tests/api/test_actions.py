"""Following an error's action ends the refusal, whatever the state of the account."""

import re
import subprocess

import pytest

from keytoll_contracts.support import SetAccount, SetSuspension
from tests.billing.subscribers import (
    FAILS_WHEN_CHARGED,
    GOOD_CARD,
    call,
    cancel_now,
    change_tier,
    in_portal,
    on_tier,
    price_of,
    renew,
    standing,
    use,
    wait_standing,
)
from tests.customers import assert_problem, made_by_operator, new_card_number, new_email, pay
from tests.waiting import wait_for

ONLY_THE_SELLER = "Only Example API can change this."
NEEDS_ITS_HOLDER = "4000002760003184"


def rels(refused):
    return [action["rel"] for action in refused.json()["actions"]]


def follow(customer, refused, rel, **knows):
    """As the action says, with the first of any options."""
    (action,) = (each for each in refused.json()["actions"] if each["rel"] == rel)
    knows = {"email": customer.email, **knows}
    body = {f["name"]: knows.get(f["name"]) or f["options"][0] for f in action["fields"]}
    client = customer.browser if action["auth"] == "session" else customer.api
    answer = client.request(action["method"], action["href"], json=body or None)
    assert answer.is_success, answer.text
    return answer.json()


def at_the_days_limit(customer):
    customer.set_limits(daily_calls=1)
    use(customer, 1)
    refused = call(customer)
    assert_problem(refused, 402, "tier_limit_exceeded")
    return refused


def wait_served(customer):
    wait_for(lambda: call(customer).status_code == 200)


def test_a_subscriber_upgrades_in_the_portal(stack):
    customer = on_tier(stack, "builder")
    url = follow(customer, at_the_days_limit(customer), "upgrade")["url"]
    pay(stack, url, action="switch", price=price_of(stack, "pro"))
    wait_served(customer)


def test_an_account_with_no_subscription_upgrades_by_checkout(stack):
    customer = made_by_operator(stack, "builder")
    pay(stack, follow(customer, at_the_days_limit(customer), "upgrade")["checkout_url"])
    wait_served(customer)


def test_with_a_downgrade_planned_the_upgrade_is_by_the_tier_route(stack):
    customer = on_tier(stack, "pro")
    change_tier(customer, "builder")
    assert follow(customer, at_the_days_limit(customer), "upgrade")["status"] == "changed"
    use(customer, 1)


def test_an_overdue_subscriber_is_led_to_pay_and_then_to_upgrade(stack):
    customer = on_tier(stack, "builder")
    renew(customer, paid=False)
    wait_for(lambda: customer.browser.get("/auth/me").json()["status"] == "past_due")
    refused = at_the_days_limit(customer)
    assert rels(refused) == ["upgrade"]
    pay(stack, follow(customer, refused, "upgrade")["url"], action="pay")
    wait_for(lambda: "change_tier" in rels(call(customer)))
    follow(customer, call(customer), "change_tier")
    use(customer, 1)


def test_an_assigned_subscriber_is_sent_to_the_seller_alone(stack):
    customer = on_tier(stack, "builder")
    customer.operate(SetAccount(account=customer.email, tier="pro"))
    forbidden = customer.api.post("/v1/account/tier", json={"tier": "agency"})
    assert_problem(forbidden, 403, "forbidden")
    for refused in (at_the_days_limit(customer), forbidden):
        assert rels(refused) == [] and refused.json()["advice"] == ONLY_THE_SELLER


def test_a_failed_payment_does_not_tell_an_assigned_subscriber_that_calls_will_stop(stack):
    customer = on_tier(stack, "builder")
    customer.operate(SetAccount(account=customer.email, tier="pro"))
    renew(customer, paid=False)
    (mail,) = wait_for(lambda: stack.mails(customer.email, "Payment failed"))
    assert "Please pay" in mail["text"] and "API keys" not in mail["text"]


def test_the_dearest_tier_is_offered_no_upgrade(stack):
    refused = at_the_days_limit(on_tier(stack, "agency"))
    assert rels(refused) == [] and refused.json()["advice"] == ONLY_THE_SELLER


@pytest.mark.parametrize(("caller", "link"), [("api", "checkout_url"), ("browser", "url")])
def test_a_restart_that_is_declined_leads_to_checkout(stack, caller, link):
    customer = on_tier(stack, "builder")
    in_portal(customer, action="card", card=FAILS_WHEN_CHARGED)
    cancel_now(customer)
    wait_standing(customer, "builder", "cancelled")
    refused = getattr(customer, caller).post("/v1/account/tier", json={"tier": "pro"})
    assert_problem(refused, 402, "card_declined")
    pay(stack, follow(customer, refused, "checkout", tier="pro")[link])
    wait_standing(customer, "pro", "active")


def test_an_upgrade_that_is_declined_leads_to_another_card(stack):
    customer = on_tier(stack, "builder")
    in_portal(customer, action="card", card=FAILS_WHEN_CHARGED)
    refused = customer.api.post("/v1/account/tier", json={"tier": "pro"})
    assert rels(refused) == ["upgrade"]
    pay(stack, follow(customer, refused, "upgrade")["url"], action="card", card=GOOD_CARD)
    assert change_tier(customer, "pro")["status"] == "changed"


@pytest.mark.parametrize("restart", [False, True])
def test_a_card_that_needs_its_holder_leads_to_a_page_to_pay_on(stack, restart):
    customer = on_tier(stack, "builder")
    in_portal(customer, action="card", card=NEEDS_ITS_HOLDER)
    if restart:
        cancel_now(customer)
    refused = customer.api.post("/v1/account/tier", json={"tier": "pro"})
    action = assert_problem(refused, 402, "card_declined")["actions"][0]
    assert (action["rel"], action["method"], action["auth"]) == ("pay", "GET", "none")
    assert stack.http.get(action["href"]).status_code == 200
    pay(stack, action["href"], card=NEEDS_ITS_HOLDER)
    wait_standing(customer, "pro", "active")
    assert action["href"] not in stack.logs("gateway") + stack.logs("billing")


def test_a_suspended_owner_is_offered_only_to_cancel(stack):
    customer = on_tier(stack, "builder")
    browser = customer.browser
    customer.operate(SetSuspension(account=customer.email, suspended=True))
    assert rels(customer.api.post("/v1/account/tier", json={"tier": "pro"})) == []
    refused = browser.post("/v1/account/tier", json={"tier": "pro"})
    assert rels(refused) == ["cancel"]
    pay(stack, follow(customer, refused, "cancel")["url"], action="cancel")
    wait_for(lambda: browser.get("/auth/me").json()["subscription"]["cancel_at"])
    assert standing(customer) == ("builder", "suspended")


@pytest.mark.parametrize(
    "card", [None, "4242 4242 4242 4242", "pm_unknown", "pm_card_chargeDeclined"]
)
def test_a_refused_card_signup_leads_to_checkout(stack, card):
    agent, email = stack.client(), new_email()
    refused = agent.post("/v1/account/signup", json={"email": email, "payment_method_id": card})
    action = refused.json()["actions"][0]
    assert (action["rel"], action["auth"]) == ("checkout", "none")
    if card is None:
        assert agent.post(action["href"], json={"email": email, "tier": "pro"}).is_success


def test_the_guide_tells_an_agent_how_to_make_a_payment_method(stack):
    guide = stack.client().get("/auth/llms.txt").text
    command = re.search(r"curl \S+/v1/payment_methods .*", guide)[0]
    assert command.split()[1].startswith(stack.info["stripe"])
    for blank, value in {"NUMBER": new_card_number(), "MM": 12, "YYYY": 2099, "CVC": 123}.items():
        command = command.replace(f"]={blank}", f"]={value}")
    made = subprocess.check_output(
        ["bash", "-c", f"{command} -s"], env={"PATH": stack.env["PATH"]}, text=True
    )
    card = re.search(r'"(pm_\w+)"', made)
    assert card, made
    signup = {"email": new_email(), "payment_method_id": card[1]}
    assert stack.client().post("/v1/account/signup", json=signup).status_code == 201
