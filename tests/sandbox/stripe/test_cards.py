"""Payment methods and SetupIntents."""

import pytest
import stripe

CARDS_ONLY = {"allowed_payment_method_types": ["card"], "confirm": True}
CONFIRM = CARDS_ONLY | {"return_url": "http://127.0.0.1:1/"}


def card(v1, number):
    details = {"number": number, "exp_month": 1, "exp_year": 2099}
    return v1.payment_methods.create({"type": "card", "card": details})


def test_one_number_has_one_fingerprint(box, v1):
    box.control("PUT", "account", raw_card_numbers=True)
    typed = card(v1, "4242424242424242").card.fingerprint
    token = v1.payment_methods.create({"type": "card", "card": {"token": "tok_visa"}})
    assert typed == token.card.fingerprint
    assert typed == v1.payment_methods.retrieve("pm_card_visa").card.fingerprint
    assert typed != card(v1, "5555555555554444").card.fingerprint
    with pytest.raises(stripe.CardError):
        card(v1, "4242424242424241")


def test_a_card_has_one_holder_and_detaching_is_final(box, v1):
    holder, other = box.customer(), box.customer(None)
    [method] = v1.customers.payment_methods.list(holder.id).data
    with pytest.raises(stripe.InvalidRequestError, match="already been attached"):
        v1.payment_methods.attach(method.id, {"customer": other.id})
    v1.payment_methods.detach(method.id)
    assert v1.customers.retrieve(holder.id).invoice_settings.default_payment_method is None
    with pytest.raises(stripe.InvalidRequestError, match="may not be used again"):
        v1.payment_methods.attach(method.id, {"customer": holder.id})


def test_setup_attaches_without_making_a_default(box, v1):
    customer = box.customer(None)
    params = {"customer": customer.id, "payment_method": "pm_card_chargeCustomerFail"}
    intent = v1.setup_intents.create({**CONFIRM, **params, "expand": ["payment_method"]})
    assert (intent.status, intent.payment_method.customer) == ("succeeded", customer.id)
    assert v1.customers.retrieve(customer.id).invoice_settings.default_payment_method is None


def test_a_decline_is_recorded_on_the_intent(v1):
    with pytest.raises(stripe.CardError) as refusal:
        v1.setup_intents.create(
            {**CONFIRM, "payment_method": "pm_card_chargeDeclinedInsufficientFunds"}
        )
    assert refusal.value.error.decline_code == "insufficient_funds"
    intent = v1.setup_intents.retrieve(refusal.value.error.setup_intent.id)
    assert intent.status == "requires_payment_method"
    assert (
        v1.setup_intents.confirm(
            intent.id, {"payment_method": "pm_card_visa", "return_url": CONFIRM["return_url"]}
        ).status
        == "succeeded"
    )


def test_authentication_needs_the_holder(v1):
    params = {**CONFIRM, "payment_method": "pm_card_authenticationRequired"}
    intent = v1.setup_intents.create(params)
    assert intent.status == "requires_action"
    assert v1.setup_intents.cancel(intent.id).status == "canceled"


def test_a_browser_confirms_with_the_client_secret(box, v1):
    box.control("PUT", "account", raw_card_numbers=True)
    intent = v1.setup_intents.create()
    form = {"payment_method": card(box.client("pk_test_x"), "4000002500003155").id}
    path = f"/v1/setup_intents/{intent.id}/confirm"
    headers = {"Authorization": "Bearer pk_test_x", "Origin": "http://127.0.0.1:1"}
    assert box.http.post(path, data=form, headers=headers).status_code == 400
    answer = box.http.post(
        path, data=form | {"client_secret": intent.client_secret}, headers=headers
    )
    assert answer.json()["status"] == "succeeded"
    assert answer.headers["Access-Control-Allow-Origin"] == "*"
    assert "confirmCardSetup" in box.http.get("/v3/").text


def test_confirming_from_a_server_needs_a_return_url(v1):
    with pytest.raises(stripe.InvalidRequestError, match="return_url"):
        v1.setup_intents.create({**CARDS_ONLY, "payment_method": "pm_card_visa"})


def test_a_new_account_takes_card_numbers_only_from_stripe_js(box, v1):
    with pytest.raises(stripe.StripeError, match="generally unsafe"):
        card(v1, "4242424242424242")
    with pytest.raises(stripe.InvalidRequestError, match="publishable key tokenization"):
        card(box.client("pk_test_x"), "4242424242424242")
    form = {"type": "card", "payment_user_agent": "stripe.js", "card[number]": "4242424242424242"}
    form |= {"card[exp_month]": "1", "card[exp_year]": "2099"}
    assert box.http.post("/v1/payment_methods", data=form, auth=("pk_test_x", "")).is_success
