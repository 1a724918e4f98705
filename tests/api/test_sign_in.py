from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from keytoll_chassis.sealing import token_digest
from tests.customers import assert_problem, made_by_operator, new_email, request_token, sign_in


def spend(client, token, email=None, **options):
    return client.post("/auth/session", json={"token": token, "email": email}, **options)


def test_a_link_signs_in_once_with_a_guarded_cookie(stack):
    customer = made_by_operator(stack)
    token, client = request_token(stack, customer.email), stack.client()
    answer = spend(client, token, customer.email)
    cookie = answer.headers["set-cookie"].lower()
    assert "httponly" in cookie and "samesite=lax" in cookie
    assert answer.headers["cache-control"] == "no-store"
    assert client.get("/auth/me").json()["account_id"] == customer.id
    assert_problem(spend(stack.client(), token, customer.email), 401, "authentication_required")


def test_of_racing_uses_of_a_link_one_wins(stack):
    email = made_by_operator(stack).email
    token = request_token(stack, email)
    with ThreadPoolExecutor(6) as pool:
        statuses = pool.map(lambda _: spend(stack.client(), token, email).status_code, range(6))
    assert sorted(statuses) == [200] + [401] * 5


def test_a_link_lapses_after_15_minutes(stack):
    email = made_by_operator(stack).email
    token = request_token(stack, email)
    tokens, stored = stack.mongo.keytoll_accounts.sign_in_tokens, {"_id": token_digest(token)}
    left = tokens.find_one(stored)["expires_at"] - datetime.now(UTC)
    assert timedelta(minutes=14) < left <= timedelta(minutes=15)
    tokens.update_one(stored, {"$set": {"expires_at": datetime.now(UTC)}})
    body = assert_problem(spend(stack.client(), token, email), 401, "authentication_required")
    assert "sign_in" in [action["rel"] for action in body["actions"]]


def test_a_mail_scanner_neither_spends_a_link_nor_gets_in(stack):
    email, owner, scanner = made_by_operator(stack).email, stack.client(), stack.client()
    token = request_token(stack, email, owner)
    for method in ("HEAD", "GET"):
        assert scanner.request(method, f"/dashboard/sign-in?token={token}").status_code == 200
    assert assert_problem(spend(scanner, token), 422, "validation_error")["field"] == "email"
    assert_problem(spend(scanner, token, new_email()), 401, "authentication_required")
    assert scanner.get("/auth/me").status_code == 401
    assert spend(owner, token).status_code == 200  # it asked for the link, so needs no address


def test_another_site_cannot_sign_a_browser_in_or_act_for_it(stack):
    customer, foreign = made_by_operator(stack), {"Origin": "https://evil.example"}
    token = request_token(stack, customer.email)
    assert_problem(spend(stack.client(), token, customer.email, headers=foreign), 403, "forbidden")
    browser = customer.browser
    assert_problem(browser.post("/auth/rotate-key", headers=foreign), 403, "forbidden")
    del browser.headers["Origin"]
    assert_problem(browser.post("/v1/account/api-keys"), 403, "forbidden")
    assert customer.api.get("/v1/account/api-keys").json()["total"] == 1


def test_signing_out_ends_one_session_or_all(stack):
    email = made_by_operator(stack).email
    first, second, third = (sign_in(stack, email) for _ in range(3))
    copy = stack.client(cookies=dict(first.cookies))
    assert copy.get("/auth/me").status_code == 200
    assert first.delete("/auth/session").json() == {"status": "signed_out"}
    assert [c.get("/auth/me").status_code for c in (first, copy, second)] == [401, 401, 200]
    second.delete("/auth/session?everywhere=true")
    assert third.get("/auth/me").status_code == 401


def test_links_are_limited_per_address_and_per_client(stack):
    email, busy = new_email(), stack.client()

    def ask(client, address):
        return client.post("/auth/magic-link", json={"email": address}).status_code

    assert [ask(stack.client(), email) for _ in range(6)] == [202] * 5 + [429]
    assert [ask(busy, new_email()) for _ in range(11)] == [202] * 10 + [429]
    assert stack.mails(email) == []


def test_a_request_that_an_outage_refused_is_not_counted_against_the_address(stack):
    body = {"email": new_email()}

    def ask(_):
        return stack.client().post("/auth/magic-link", json=body).status_code

    with stack.frozen("accounts"), ThreadPoolExecutor(5) as pool:
        assert list(pool.map(ask, range(5))) == [503] * 5
    assert ask(0) == 202


def test_recovery_has_one_answer_is_logged_and_sends_nothing(stack):
    customer, client = made_by_operator(stack), stack.client()
    for email in (customer.email, new_email(), "not an address"):
        assert client.post("/auth/recover", json={"email": email}).json() == {
            "message": "Sign in to your dashboard to view or rotate your API key.",
            "dashboard_url": f"{stack.info['gateway']}/dashboard",
        }
    assert_problem(client.post("/auth/recover", json={"email": "a@b.co"}), 429, "rate_limited")
    logged = [line for line in stack.logs("accounts").splitlines() if "recovery" in line]
    assert any(customer.id in line and client.address in line for line in logged)
    assert stack.mails(customer.email) == []


@pytest.mark.parametrize("body", [None, {}, {"email": 5}, {"email": {"$ne": ""}}])
def test_recovery_needs_a_string(stack, body):
    answer = stack.client().post("/auth/recover", json=body)
    assert assert_problem(answer, 422, "validation_error")["field"] == "email"
