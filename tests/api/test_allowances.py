"""No caller can use up the requests or the mail that another needs."""

from keytoll_contracts.support import RevokeAnyKey
from tests.customers import made_by_operator, sign_in, signed_up_by_card
from tests.waiting import wait_for

KEYS = "/v1/account/api-keys"


def use_up_allowance(client):
    """With requests that the gateway refuses by itself, which are the cheapest."""
    statuses = [client.get(f"{KEYS}?limit=0").status_code for _ in range(121)]
    assert statuses[-1] == 429 and statuses.count(422) >= 115


def test_a_leaked_key_cannot_keep_its_owner_from_revoking_it(stack):
    customer = made_by_operator(stack)
    second = customer.api.post(KEYS).json()
    use_up_allowance(stack.client(second["api_key"]))
    assert customer.api.get(KEYS).status_code == 429  # an account's keys share theirs
    assert customer.browser.get("/dashboard/keys").status_code == 200
    assert customer.browser.delete(f"{KEYS}/{second['id']}").status_code == 200


def test_a_stolen_session_cannot_keep_its_owner_from_ending_it(stack):
    customer = made_by_operator(stack)
    use_up_allowance(sign_in(stack, customer.email))
    assert customer.api.get(KEYS).status_code == 200
    assert customer.browser.delete("/auth/session?everywhere=true").status_code == 200


def test_a_strangers_rotations_send_a_few_mails_and_silence_no_one_else(stack):
    customer = signed_up_by_card(stack)
    key = customer.key
    for _ in range(8):
        key = stack.client(key).post("/auth/rotate-key").json()["api_key"]
    own = customer.browser.post(KEYS).json()
    wait_for(lambda: stack.mails(customer.email, "key was created"))
    stack.ask(RevokeAnyKey(key_id=own["id"]))
    wait_for(lambda: stack.mails(customer.email, "key was revoked"))
    mails = stack.mails(customer.email, "key was rotated")
    assert sorted("will not email" in mail["text"] for mail in mails) == [False, False, True]


def test_key_mails_are_bounded_and_come_again_after_the_hour(stack):
    customer = made_by_operator(stack)
    for _ in range(7):
        customer.api.post(KEYS).raise_for_status()
    notices, mine = stack.mongo.keytoll_accounts.notices, {"_id": f"{customer.id}|key_mails|key"}
    assert notices.update_one(mine, {"$currentDate": {"expires_at": True}}).matched_count
    customer.api.post("/auth/rotate-key").raise_for_status()
    wait_for(lambda: stack.mails(customer.email, "key was rotated"))
    assert len(stack.mails(customer.email, "key was created")) == 5
