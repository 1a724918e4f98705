"""Card signup, where it can go wrong."""

import json
import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import timedelta

import pytest

from keytoll_chassis import clock
from keytoll_chassis.messaging.bus import wrap
from keytoll_contracts.billing import SignUpWithCard
from tests.billing.subscribers import (
    at_once,
    cancel_now,
    gates_tier,
    last_call,
    stripe_calls,
    wait_standing,
)
from tests.customers import (
    Customer,
    assert_problem,
    made_by_operator,
    new_card,
    new_card_number,
    new_email,
    paid_by_checkout,
    pay,
    signed_up_by_card,
    start_checkout,
    wait_completed,
)
from tests.waiting import wait_for


def sign_up(stack, email, headers=None, **fields):
    body = {"email": email, **fields}
    return stack.client().post("/v1/account/signup", json=body, headers=headers)


def in_stripe(stack, email):
    return stack.stripe.customers.list({"email": email}).data


def setup_intent(stack, confirm=True):
    made = stack.client().post("/v1/account/setup-intent").json()
    if confirm:
        stack.http.post(
            f"{stack.info['stripe']}/v1/setup_intents/{made['setup_intent_id']}/confirm",
            data={"client_secret": made["client_secret"], "payment_method": new_card(stack)},
            headers={"Authorization": f"Bearer {made['publishable_key']}"},
        ).raise_for_status()
    return made["setup_intent_id"]


def token(stack, **challenge):
    url = f"{stack.info['env']['KEYTOLL_TURNSTILE_URL']}/_sandbox/tokens"
    return stack.http.post(url, json=challenge).json()["token"]


def from_browser(stack, email, intent_id, turnstile_token=None):
    proof = turnstile_token or token(stack)
    return sign_up(stack, email, setup_intent_id=intent_id, turnstile_token=proof)


def test_an_agent_gets_a_default_card_a_subscription_and_a_working_key(stack):
    customer = signed_up_by_card(stack)
    (payer,) = in_stripe(stack, customer.email)
    assert payer.invoice_settings.default_payment_method
    assert [each.status for each in customer.subscriptions] == ["active"]
    assert gates_tier(customer) == "free"


@pytest.mark.parametrize(
    ("card", "status", "error"),
    [
        ("pm_card_chargeDeclined", 402, "card_declined"),
        ("pm_card_authenticationRequired", 402, "card_declined"),
        ("pm_unknown", 422, "validation_error"),
    ],
)
def test_a_card_that_fails_leaves_nothing_and_tells_nothing(stack, card, status, error):
    free, taken = new_email(), made_by_operator(stack).email
    first, second = (
        assert_problem(sign_up(stack, email, payment_method_id=card), status, error)
        for email in (free, taken)
    )
    assert first["message"] == second["message"]
    assert in_stripe(stack, free) == in_stripe(stack, taken) == []
    assert status == 402 or first["field"] == "payment_method_id"


def test_a_used_card_and_a_taken_address_are_refused_alike(stack):
    number, owner = new_card_number(), paid_by_checkout(stack)
    card = new_card(stack, number)
    assert sign_up(stack, new_email(), payment_method_id=card).status_code == 201
    newcomer, same_number, unused = new_email(), new_card(stack, number), new_card(stack)
    start = last_call(stack)
    messages = {
        assert_problem(sign_up(stack, e, payment_method_id=c), 409, "signup_refused")["message"]
        for e, c in ((newcomer, card), (newcomer, same_number), (owner.email, unused))
    }
    assert len(messages) == 1
    writes = {each["path"] for each in stripe_calls(stack, start) if each["method"] != "GET"}
    assert writes == {"/v1/setup_intents"}
    wait_for(lambda: stack.mails(owner.email, "tried to sign up"))
    assert stack.mails(newcomer) == []
    assert sign_up(stack, newcomer, payment_method_id=unused).status_code == 201


def test_a_cancelled_accounts_address_is_still_taken(stack):
    customer = signed_up_by_card(stack)
    cancel_now(customer)
    wait_standing(customer, "free", "cancelled")
    answer = sign_up(stack, customer.email, payment_method_id=new_card(stack))
    assert_problem(answer, 409, "signup_refused")


def test_twenty_identical_signups_make_one_of_everything(stack):
    email, card = new_email(), new_card(stack)
    answers = at_once(lambda _: sign_up(stack, email, payment_method_id=card), range(20))
    assert sorted(each.status_code for each in answers) == [201] + [409] * 19
    (key,) = [each.json()["api_key"] for each in answers if each.status_code == 201]
    customer = Customer(stack, email, key)
    assert len(customer.subscriptions) == 1
    assert customer.api.get("/v1/account/api-keys").json()["total"] == 1


def test_one_card_racing_for_many_addresses_wins_once(stack):
    number = new_card_number()
    cards = [new_card(stack, number) for _ in range(5)]
    answers = at_once(lambda card: sign_up(stack, new_email(), payment_method_id=card), cards)
    assert sorted(each.status_code for each in answers) == [201] + [409] * 4


@pytest.mark.parametrize("path", ["/v1/customers", "/v1/payment_methods/", "/v1/subscriptions"])
@pytest.mark.parametrize("did_the_work", [False, True])
def test_a_signup_that_stripe_broke_off_can_be_tried_again(stack, path, did_the_work):
    email, card = new_email(), new_card(stack)
    fault = {"status": 500, "remember": True, "after": did_the_work}
    with stack.fault("stripe", method="POST", path=path, **fault):
        assert_problem(sign_up(stack, email, payment_method_id=card), 503, "service_unavailable")
    customer = Customer(
        stack, email, sign_up(stack, email, payment_method_id=card).json()["api_key"]
    )
    assert len(customer.subscriptions) == 1
    assert gates_tier(customer) == "free"


def test_a_crash_half_way_ends_with_one_subscription_and_one_key(stack):
    email, card = new_email(), new_card(stack)
    stall = stack.fault("stripe", delay=30, after=True, method="POST", path="/v1/subscriptions")
    with ThreadPoolExecutor() as pool, ExitStack() as stalled:
        stalled.enter_context(stall)
        waiting = pool.submit(sign_up, stack, email, payment_method_id=card)
        (payer,) = wait_for(lambda: in_stripe(stack, email))
        wait_for(lambda: stack.stripe.subscriptions.list({"customer": payer.id}).data)
        with stack.down("billing"):
            stalled.close()
    # The broker hands the request to the new process, unless it has lapsed by then.
    if (answer := waiting.result()).status_code == 503:
        answer = sign_up(stack, email, payment_method_id=card)
    assert answer.status_code == 201, answer.text
    customer = Customer(stack, email, answer.json()["api_key"])
    assert len(customer.subscriptions) == 1
    keys = customer.api.get("/v1/account/api-keys").json()["keys"]
    assert [key["revoked_at"] for key in keys].count(None) == 1


def test_a_request_that_the_broker_delivers_again_is_answered_as_before(stack):
    email = new_email()
    request = SignUpWithCard(email=email, client="127.0.0.1", payment_method_id=new_card(stack))
    envelope = wrap(request, clock.now() + timedelta(seconds=30))

    def fates():
        lines = [
            line for line in stack.logs("billing").splitlines() if f'"id": "{envelope.id}"' in line
        ]
        return [json.loads(line)["fate"] for line in lines]

    stack.on_bus(lambda bus: bus.publish(envelope))
    wait_for(fates)
    stack.on_bus(lambda bus: bus.publish(envelope))
    wait_for(lambda: len(fates()) == 2)
    assert fates() == ["handled", "handled"]
    mine = {"account_id": Customer(stack, email, key="").id}
    assert [key["revoked_at"] for key in stack.mongo.keytoll_accounts.keys.find(mine)] == [None]


def test_a_half_done_signup_gives_no_key_to_another_card_or_once_the_owner_has_signed_in(stack):
    email, card = new_email(), new_card(stack)
    fault = {"status": 500, "remember": True, "after": True}
    with stack.fault("stripe", method="POST", path="/v1/subscriptions", **fault):
        assert sign_up(stack, email, payment_method_id=card).status_code == 503
    wait_for(lambda: stack.mails(email, "welcome"))
    assert_problem(sign_up(stack, email, payment_method_id=new_card(stack)), 409, "signup_refused")
    assert_problem(sign_up(stack, new_email(), payment_method_id=card), 409, "signup_refused")
    owner = Customer(stack, email, key="").browser
    assert_problem(sign_up(stack, email, payment_method_id=card), 409, "signup_refused")
    assert owner.get("/v1/account/api-keys").json()["total"] == 0


def test_an_idempotency_key_gives_the_same_key_again(stack):
    email, card = new_email(), new_card(stack)
    headers = {"Idempotency-Key": secrets.token_hex(16)}
    first, second = (sign_up(stack, email, headers, payment_method_id=card) for _ in range(2))
    assert (second.status_code, second.json()) == (201, first.json())


def test_a_signup_takes_over_an_unpaid_checkout(stack):
    email = new_email()
    _, link = start_checkout(stack, email)
    assert sign_up(stack, email, payment_method_id=new_card(stack)).status_code == 201
    assert len(in_stripe(stack, email)) == 1
    assert stack.http.post(link, data={"card": "4242424242424242"}).status_code == 400


def test_an_address_that_has_just_paid_is_taken(stack):
    email = new_email()
    _, link = start_checkout(stack, email)
    with stack.webhooks("drop"):
        pay(stack, link)
    assert_problem(sign_up(stack, email, payment_method_id=new_card(stack)), 409, "signup_refused")


def test_the_owners_emailed_checkout_revokes_a_strangers_key(stack):
    stranger = signed_up_by_card(stack)
    cancel_now(stranger)
    wait_standing(stranger, "free", "cancelled")
    checkout, link = start_checkout(stack, stranger.email)
    pay(stack, link)
    wait_completed(stack, checkout)
    wait_for(lambda: gates_tier(stranger) == 401)


def test_a_browser_needs_both_turnstile_and_a_verified_card(stack):
    email, intent_id = new_email(), setup_intent(stack)
    for bad in ("made-up", token(stack, hostname="example.org"), token(stack, action="login")):
        assert_problem(from_browser(stack, email, intent_id, bad), 403, "forbidden")
    spent = token(stack)
    unconfirmed = setup_intent(stack, confirm=False)
    assert_problem(from_browser(stack, email, unconfirmed, spent), 402, "card_declined")
    assert_problem(from_browser(stack, email, intent_id, spent), 403, "forbidden")
    foreign = stack.stripe.setup_intents.create(
        {"payment_method": new_card(stack), "confirm": True, "return_url": "http://127.0.0.1/"}
    )
    for unknown in ("seti_unknown", foreign.id):
        problem = assert_problem(from_browser(stack, email, unknown), 422, "validation_error")
        assert problem["field"] == "setup_intent_id"
    assert in_stripe(stack, email) == []

    key = from_browser(stack, email, intent_id).json()["api_key"]
    assert gates_tier(Customer(stack, email, key)) == "free"
    for address in (email, new_email()):
        assert_problem(from_browser(stack, address, intent_id), 409, "signup_refused")


def test_a_setup_intent_asks_about_one_address_only(stack):
    intent_id = setup_intent(stack)
    for email in (made_by_operator(stack).email, new_email()):
        assert_problem(from_browser(stack, email, intent_id), 409, "signup_refused")


def test_a_browsers_retry_may_bring_the_same_token(stack):
    email, intent_id, proof = new_email(), setup_intent(stack), token(stack)
    with stack.fault("stripe", status=500, remember=True, method="POST", path="/v1/subscriptions"):
        assert from_browser(stack, email, intent_id, proof).status_code == 503
    assert from_browser(stack, email, intent_id, proof).status_code == 201
