import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from keytoll_chassis.sealing import Peppers
from keytoll_contracts.support import SetSuspension
from tests.customers import (
    assert_problem,
    link_in,
    made_by_operator,
    new_email,
    paid_by_checkout,
    pay,
    sign_in,
    start_checkout,
    token_in,
    wait_completed,
)
from tests.waiting import wait_for


def checkout(client, email, tier="builder"):
    return client.post("/auth/checkout", json={"email": email, "tier": tier})


def cancelled_customer(stack):
    customer = paid_by_checkout(stack)
    stack.stripe.subscriptions.cancel(customer.subscriptions[0].id)
    wait_for(lambda: customer.browser.get("/auth/me").json()["status"] == "cancelled")
    return customer


def test_an_anonymous_checkout_has_the_exact_body_and_mails_the_link(stack):
    email = new_email()
    body, link = start_checkout(stack, email, " PRO ", name="Visit evil.example now")
    assert list(body) == ["status", "session_id", "poll_url", "sent_at"]
    assert body["status"] == "email_sent" and body["session_id"].startswith("bmc_")
    assert body["poll_url"] == f"{stack.info['gateway']}/auth/checkout/{body['session_id']}/status"
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", body["sent_at"])
    assert link.startswith(stack.info["stripe"])
    assert "evil.example" not in str(stack.mails(email))
    assert stack.client().get(body["poll_url"]).json() == {"status": "pending"}


def test_an_address_has_one_form_and_keeps_its_tag(stack):
    email = new_email().replace("@", "+api@")
    answer = checkout(stack.client(), f" {email.upper()} ")
    pay(stack, link_in(stack.mails(email)[0]))
    wait_completed(stack, answer.json())
    assert sign_in(stack, f" {email.title()}").get("/auth/me").json()["email"] == email


@pytest.mark.parametrize("tier", ["gold", "free", "enterprise"])
def test_a_tier_that_checkout_does_not_sell_lists_those_that_it_does(stack, tier):
    body = assert_problem(checkout(stack.client(), new_email(), tier), 422, "validation_error")
    assert body["field"] == "tier"
    assert "builder, pro, agency, starter, growth" in body["message"]


def test_an_unknown_session_is_not_found(stack):
    assert_problem(stack.client().get("/auth/checkout/bmc_nothing/status"), 404, "not_found")


def test_a_second_checkout_ends_the_first(stack):
    email = new_email()
    first, first_link = start_checkout(stack, email)
    second, second_link = start_checkout(stack, email, "pro")
    assert stack.http.post(first_link, data={"card": "4242424242424242"}).status_code != 303
    pay(stack, second_link)
    wait_completed(stack, second)
    assert stack.client().get(first["poll_url"]).json() == {"status": "expired"}


def test_failed_mail_is_503_and_keeps_and_counts_nothing(stack):
    email = new_email()
    with stack.fault("mail", status=500, to=email):
        for _ in range(3):
            answer = checkout(stack.client(), email)
            assert_problem(answer, 503, "email_delivery_failed")
            assert int(answer.headers["retry-after"]) > 0
    (customer,) = stack.stripe.customers.list({"email": email}).data
    assert (
        stack.stripe.checkout.sessions.list({"customer": customer.id, "status": "open"}).data == []
    )
    assert [checkout(stack.client(), email).status_code for _ in range(3)] == [200] * 3
    assert len(stack.mails(email)) == 3


def test_the_limits_per_address_and_per_client_give_the_same_429(stack):
    email, busy = new_email(), stack.client()
    with ThreadPoolExecutor(6) as pool:
        by_address = list(pool.map(lambda _: checkout(stack.client(), email), range(6)))
        by_client = list(pool.map(lambda _: checkout(busy, new_email()), range(6)))
    assert sorted(a.status_code for a in by_address) == [200] * 3 + [429] * 3
    assert sorted(a.status_code for a in by_client) == [200] * 5 + [429]
    seen = {str(visible(a)) for a in by_address + by_client if a.status_code == 429}
    assert len(seen) == 1
    refusal = checkout(stack.client(), email)
    assert refusal.headers["retry-after"] == "3600"
    message = assert_problem(refusal, 429, "rate_limited")["message"]
    assert message == "Too many requests. Retry after 3600 seconds."
    names = [name.decode() for name in stack.redis.scan_iter(count=1000)]
    digest = Peppers(stack.env["KEYTOLL_KEY_PEPPER"].split(",")).digest(email.encode())
    assert any(digest in name for name in names)
    assert not any(email in name for name in names)


def test_the_lock_outlasts_the_attempts_that_caused_it(stack):
    email = new_email()
    assert [checkout(stack.client(), email).status_code for _ in range(4)] == [200] * 3 + [429]
    digest = Peppers(stack.env["KEYTOLL_KEY_PEPPER"].split(",")).digest(email.encode())
    attempts = f"limit:checkout_address:{digest}"
    assert stack.redis.delete(attempts)  # as when their hour has passed
    assert checkout(stack.client(), email).status_code == 429
    assert 3500 < stack.redis.ttl(f"{attempts}:lock") <= 3600
    stack.redis.delete(f"{attempts}:lock")
    assert checkout(stack.client(), email).status_code == 200


def test_the_three_flows_with_a_key(stack):
    customer = made_by_operator(stack)
    new = checkout(customer.api, customer.email, "pro").json()
    assert set(new) == {"checkout_url", "session_id", "poll_url", "flow"} and new["flow"] == "new"
    assert stack.mails(customer.email) == []
    pay(stack, new["checkout_url"])
    wait_completed(stack, new)
    assert customer.api.get("/auth/me").json()["tier"] == "pro"

    active = checkout(customer.api, customer.email).json()
    assert active["flow"] == "active" and "portal" in active["checkout_url"]
    assert customer.api.get(active["poll_url"]).json() == {"status": "pending"}

    stack.stripe.subscriptions.cancel(customer.subscriptions[0].id)
    wait_for(lambda: customer.api.get("/v1/hello").status_code == 402)
    again = checkout(customer.api, customer.email).json()
    assert again["flow"] == "reactivation"
    pay(stack, again["checkout_url"])
    wait_for(lambda: customer.api.get("/v1/hello").status_code == 200)
    assert checkout(customer.api, customer.email).status_code == 200  # no limit per address


def test_a_bad_key_and_anothers_address_give_the_same_401(stack):
    customer, other = made_by_operator(stack), made_by_operator(stack)
    answers = [checkout(stack.client("bm_wrong"), other.email), checkout(customer.api, other.email)]
    assert_problem(answers[0], 401, "authentication_required")
    assert visible(answers[0]) == visible(answers[1])
    customer.operate(SetSuspension(account=customer.email, suspended=True))
    assert_problem(checkout(customer.api, customer.email), 403, "forbidden")


def test_anothers_address_answers_like_a_bad_key_whatever_the_tier_or_count(stack):
    customer, other = made_by_operator(stack), new_email()
    bad = stack.client("bm_wrong")
    for tier in ["gold", "free", *["pro"] * 6]:
        expected = checkout(bad, other, tier)
        assert expected.status_code == 401
        assert visible(checkout(customer.api, other, tier)) == visible(expected)
    assert checkout(customer.api, customer.email, "gold").status_code == 422
    assert checkout(customer.api, customer.email, "pro").status_code == 200


def test_an_active_address_gets_a_link_to_its_portal_through_sign_in(stack):
    customer = paid_by_checkout(stack)
    start_checkout(stack, customer.email)
    token = token_in(stack.mails(customer.email, "billing")[-1])
    answer = stack.client().post("/auth/session", json={"token": token, "email": customer.email})
    assert answer.json()["destination"] == "portal"
    assert len(customer.subscriptions) == 1


def visible(answer):
    """All that a caller sees, less what differs between any two requests."""
    varying = r"(bmc|req)_[\w-]+|\d{4}-\d\d-\d\dT[\d:.]+Z|(?<=keytoll_sign_in=)[^;]+"

    def plain(text):
        return re.sub(varying, lambda found: "*" * len(found[0]), text)

    headers = [(name, plain(value)) for name, value in answer.headers.items() if name != "date"]
    return answer.status_code, headers, plain(answer.text)


def probe(stack, email):
    """A stranger's whole interrogation of an address."""
    client, polls, seen = stack.client(), [], []

    def ask_and_poll():
        answer = checkout(stack.client(), email)
        polls.extend([answer.json()["poll_url"]] if answer.status_code == 200 else [])
        seen.extend([answer, *map(client.get, polls)])

    ask_and_poll()
    with stack.fault("mail", status=500):
        ask_and_poll()
        seen.append(client.post("/auth/magic-link", json={"email": email}))
    with stack.fault("stripe", status=401):
        ask_and_poll()
    for _ in range(3):
        ask_and_poll()
    seen.append(client.post("/auth/recover", json={"email": email}))
    seen.append(client.post("/auth/session", json={"token": "x" * 43, "email": email}))
    seen.extend(client.post("/auth/magic-link", json={"email": email}) for _ in range(5))
    return [visible(answer) for answer in seen]


def test_nothing_tells_a_new_an_active_and_a_cancelled_address_apart(stack):
    emails = [
        new_email(),
        paid_by_checkout(stack).email,
        cancelled_customer(stack).email,
        made_by_operator(stack).email,
    ]
    # Making those customers used up some of their addresses' attempts.
    stack.redis.delete(*stack.redis.keys("limit:*_address:*"))
    new, *others = (probe(stack, email) for email in emails)
    assert {status for status, _, _ in new} == {200, 202, 401, 429, 503}
    assert '{"status":"expired"}' in [body for _, _, body in new]
    assert others == [new] * 3
