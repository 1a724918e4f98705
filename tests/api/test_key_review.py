"""The owner of an address says whether a card signup was theirs."""

from keytoll_contracts.support import ShowAccount
from tests.customers import made_by_operator, request_token, signed_up_by_card

KEYS = "/v1/account/api-keys"


def disowned_at(customer):
    return customer.stack.ask(ShowAccount(account=customer.email)).account.signup_disowned_at


def review(customer, decision):
    answer = customer.browser.post("/v1/account/key-review", json={"decision": decision})
    assert answer.status_code == 200, answer.text


def revoke_oldest(client):
    oldest = client.get(f"{KEYS}?live=true").json()["keys"][-1]
    assert client.delete(f"{KEYS}/{oldest['id']}").status_code == 200


def test_revoking_in_the_review_disowns_the_signup_once(stack):
    customer = signed_up_by_card(stack)
    assert disowned_at(customer) is None
    review(customer, "revoke")
    first = disowned_at(customer)
    review(customer, "revoke")  # a later time would remove a card that the owner saved since
    assert first and disowned_at(customer) == first


def test_revoking_the_last_unproven_key_disowns_the_signup(stack):
    customer = signed_up_by_card(stack)
    customer.api.post(KEYS)
    revoke_oldest(customer.browser)
    assert disowned_at(customer) is None
    revoke_oldest(customer.browser)
    assert disowned_at(customer)
    assert "key-review" not in customer.browser.get("/dashboard").text


def test_a_stranger_who_revokes_their_own_keys_does_not_escape_the_review(stack):
    customer = signed_up_by_card(stack)
    revoke_oldest(customer.api)
    assert disowned_at(customer) is None
    body = {"token": request_token(stack, customer.email), "email": customer.email}
    session = stack.client().post("/auth/session", json=body).json()
    assert (session["unproven_keys"], session["review_due"]) == (0, True)
    assert "Did you sign up?" in customer.browser.get("/dashboard").text
    review(customer, "revoke")
    assert disowned_at(customer)
    assert "key-review" not in customer.browser.get("/dashboard").text


def test_a_signup_that_was_kept_or_never_made_is_not_disowned(stack):
    kept = signed_up_by_card(stack)
    review(kept, "keep")
    assert "key-review" not in kept.browser.get("/dashboard").text
    for customer in (kept, made_by_operator(stack)):
        revoke_oldest(customer.browser)
        review(customer, "revoke")
        assert disowned_at(customer) is None
