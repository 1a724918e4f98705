"""Buying packs by hand and automatically, as a customer or their agent does."""

from keytoll_contracts.gateway import ReportUsage
from tests.api.test_agent import follow
from tests.billing.subscribers import (
    FAILS_WHEN_CHARGED,
    at_once,
    call,
    change_tier,
    in_portal,
    invoices,
    use,
)
from tests.credits.buyers import (
    credits_of,
    durable,
    grant,
    prepaid,
    prepaid_with_a_card,
    wait_durable,
)
from tests.customers import assert_problem, pay, signed_up_by_card
from tests.stack import config_text
from tests.waiting import wait_for

AUTO = "/v1/account/auto-top-up"


def paid_for_packs(customer):
    return [each.amount_paid for each in invoices(customer, status="paid") if each.amount_paid]


def test_an_agent_gets_from_a_402_to_a_working_call_by_the_actions_alone(stack):
    customer, agent = prepaid_with_a_card(stack), stack.client()
    refused = call(customer)
    assert_problem(refused, 402, "insufficient_credits")
    assert follow(agent, refused, "top_up", {}, customer.key)["balance"] == 10_000
    assert call(customer).status_code == 200

    def buy(pack):
        headers = {"Idempotency-Key": "one-purchase-however-often"}
        return customer.api.post("/v1/account/credits", json={"pack": pack}, headers=headers)

    first = buy(" Large ")
    assert (first.status_code, first.json()["balance"]) == (201, 69_999)
    use(customer, 1)
    again = buy(" Large ")
    assert again.json() == first.json() and again.headers["Idempotent-Replayed"] == "true"
    assert_problem(buy("small"), 422, "idempotency_key_reused")
    unknown = customer.api.post("/v1/account/credits", json={"pack": "huge"})
    assert "small, large" in assert_problem(unknown, 422, "validation_error")["message"]
    assert sorted(paid_for_packs(customer)) == [1000, 5000]

    assert "69,998 calls" in customer.api.post("/v1/account/portal").json()["warning"]
    warned = customer.api.post("/v1/account/tier", json={"tier": "builder"})
    assert "69,998 calls" in assert_problem(warned, 422, "validation_error")["message"]
    assert durable(customer).account.grant.tier == "prepaid"
    assert follow(agent, warned, "change_tier", {}, customer.key)["status"] == "changed"
    assert credits_of(customer)["balance"] == 69_998


def test_an_account_with_no_card_is_led_to_a_page_to_pay_on(stack):
    customer = prepaid(stack)
    pay(stack, follow(stack.client(), call(customer), "top_up", {}, customer.key)["checkout_url"])
    wait_for(lambda: call(customer).status_code == 200)
    assert credits_of(customer)["balance"] == 9_999


def test_racing_calls_buy_one_pack_and_the_monthly_limit_holds(stack):
    customer = prepaid_with_a_card(stack)
    grant(customer, 25)
    settings = {"below": 20, "pack": "small", "monthly_limit": "25.00"}
    assert customer.api.put(AUTO, json=settings).json() == {"auto_top_up": settings}
    answers = at_once(lambda _: call(customer).status_code, range(40))
    served = answers.count(200)
    assert served >= 25 and set(answers) <= {200, 402}
    wait_durable(customer, 10_025 - served)
    assert paid_for_packs(customer) == [1000]

    settings["below"] = 50_000  # it is looked at when it is set
    customer.api.put(AUTO, json=settings)
    wait_durable(customer, 20_025 - served)
    use(customer, 1)
    assert "$25.00" in wait_for(lambda: stack.mails(customer.email, "its limit"))[0]["text"]
    credits = credits_of(customer)
    assert (credits["auto_top_up"], credits["auto_top_up_this_month"]) == (settings, "20.00")
    assert paid_for_packs(customer) == [1000, 1000]
    assert stack.mails(customer.email, "your Example API credit") == []
    assert customer.api.put(AUTO, content="null").json() == {"auto_top_up": None}
    assert credits_of(customer)["auto_top_up"] is None


def test_each_failure_is_mailed_and_the_third_turns_it_off(stack):
    customer = prepaid_with_a_card(stack)
    in_portal(customer, action="card", card=FAILS_WHEN_CHARGED)
    customer.api.put(AUTO, json={"below": 20, "pack": "small", "monthly_limit": "10"})
    for failures in (1, 2, 3):
        wait_for(lambda n=failures: len(stack.mails(customer.email, "top-up failed")) == n)
        assert (credits_of(customer)["auto_top_up"] is None) == (failures == 3)
        assert_problem(call(customer), 402, "insufficient_credits")
        stack.ask(ReportUsage())
    assert len(stack.mails(customer.email, "turned off")) == 1
    assert paid_for_packs(customer) == []


def test_a_pack_that_has_become_dearer_is_not_bought_without_asking(stack):
    customer = prepaid_with_a_card(stack)
    grant(customer, 20)
    customer.api.put(AUTO, json={"below": 20, "pack": "small", "monthly_limit": "100"})
    config = config_text().replace("units = 10000\n", "units = 5000\n")
    assert config != config_text()
    with stack.down("accounts"), stack.replica("accounts", config):
        use(customer, 1)
        (mail,) = wait_for(lambda: stack.mails(customer.email, "turned off"))
    assert "costs more" in mail["text"]
    assert (credits_of(customer)["auto_top_up"], paid_for_packs(customer)) == (None, [])


def test_a_signup_gets_its_credits_once_and_can_spend_them_at_once(stack):
    config = config_text().replace(
        '[signup]\ntier = "free"', '[signup]\ntier = "free"\ncredits = 2'
    )
    with stack.down("accounts"), stack.replica("accounts", config):
        customer = signed_up_by_card(stack)
        change_tier(customer, "prepaid")
        assert [call(customer).status_code for _ in range(3)] == [200, 200, 402]
        assert [each["source"] for each in credits_of(customer)["grants"]] == ["signup"]
        assert credits_of(prepaid(stack))["grants"] == []
