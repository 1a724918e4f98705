"""What the pages' answers must and must not hold, without a browser."""

import html
import re

import pytest

from keytoll_chassis.config.sections import Site
from keytoll_chassis.config.settings import Settings
from keytoll_gateway.dashboard.protections import page_headers
from tests.customers import assert_problem, made_by_operator, new_email, request_token

AS_BROWSER = {"Accept": "text/html"}
OWNERS = ["", "/keys", "/billing", "/portal", "/activity", "/account"]
PUBLIC = ["/sign-in", "/sign-in?token=a", "/pricing", "/checkout?tier=pro", "/return?session=bmc_0"]
MISSING = ["/nothing", "/checkout?tier=enterprise", "/return?session=../x", "/assets/0/layout.html"]


@pytest.fixture(scope="module")
def customer(stack):
    return made_by_operator(stack)


def policy_of(headers):
    directives = map(str.split, headers["Content-Security-Policy"].split(";"))
    return {name: sources for name, *sources in directives}


@pytest.mark.parametrize("path", OWNERS + PUBLIC + MISSING)
def test_a_page_cannot_be_framed_cached_or_given_outside_script(customer, path):
    answer = customer.browser.get(f"/dashboard{path}", headers=AS_BROWSER)
    assert answer.status_code == (404 if path in MISSING else 200)
    assert answer.headers["content-type"] == "text/html; charset=utf-8"
    policy = policy_of(answer.headers)
    assert policy["default-src"] == policy["frame-ancestors"] == policy["base-uri"] == ["'none'"]
    assert {source for sources in policy.values() for source in sources} == {"'none'", "'self'"}
    assert answer.headers["x-frame-options"] == "DENY"
    assert answer.headers["referrer-policy"] == "strict-origin"
    assert answer.headers["cache-control"] == "no-store"
    assert customer.key not in answer.text


def test_the_card_page_admits_what_stripe_and_turnstile_need(monkeypatch):
    for name in ("STRIPE_JS_URL", "STRIPE_API_URL", "TURNSTILE_URL"):
        monkeypatch.delenv(f"KEYTOLL_{name}", raising=False)
    site = Site(name="A", public_url="https://api.example.com")
    policy = policy_of(page_headers(site, Settings()))
    both = {"https://js.stripe.com", "https://*.js.stripe.com", "https://challenges.cloudflare.com"}
    assert set(policy["script-src"]) == both | {"'self'"}
    assert set(policy["frame-src"]) == both | {"https://hooks.stripe.com"}
    assert policy["connect-src"] == ["'self'", "https://api.stripe.com"]


@pytest.mark.parametrize("path", OWNERS)
def test_a_key_does_not_open_a_page(customer, path):
    page = customer.api.get(f"/dashboard{path}").text
    assert "Email me a link" in page and customer.email not in page


@pytest.mark.parametrize("origin", ["http://other.localhost", "null", None])
def test_a_session_changes_nothing_from_another_origin(stack, customer, origin):
    forged = stack.client(cookies=customer.browser.cookies)
    forged.headers.update({"Origin": origin} if origin else {})
    for path in ("/dashboard/subscribe", "/v1/account/api-keys", "/auth/rotate-key"):
        assert_problem(forged.post(path, json={"tier": "pro"}), 403, "forbidden")
    assert customer.api.get("/v1/account/api-keys").json()["total"] == 1


def test_opening_a_link_spends_nothing_and_tells_nothing(stack, customer):
    token, scanner = request_token(stack, customer.email), stack.client()
    assert scanner.head(f"/dashboard/sign-in?token={token}").status_code == 200
    real = scanner.get(f"/dashboard/sign-in?token={token}")
    assert (
        real.text.replace(token, "made-up") == scanner.get("/dashboard/sign-in?token=made-up").text
    )
    assert not scanner.cookies
    body = {"token": token, "email": customer.email}
    assert scanner.post("/auth/session", json=body).status_code == 200


def test_pages_are_alike_whether_or_not_an_address_has_an_account(stack, customer):
    def seen(email):
        visitor = stack.client()
        visitor.post("/auth/magic-link", json={"email": email})
        pages = [visitor.get(f"/dashboard{path}").text for path in PUBLIC]
        assert email in pages[1]
        return [page.replace(email, "EMAIL") for page in pages]

    assert seen(customer.email) == seen(new_email())


def test_a_token_stays_text(stack):
    page = stack.client().get("/dashboard/sign-in", params={"token": '"><b>Zoë</b>'}).text
    assert "<b>" not in page and "&lt;b&gt;Zoë" in page


def test_a_program_gets_a_problem_and_an_outage_is_a_page(stack, customer):
    assert_problem(stack.client().get("/dashboard/nothing"), 404, "not_found")
    browser = customer.browser
    with stack.frozen("redis"):
        answer = browser.get("/dashboard", headers=AS_BROWSER)
    assert (answer.status_code, answer.headers["retry-after"]) == (503, "2")
    assert answer.headers["x-request-id"] in answer.text and "right back" in answer.text


def test_an_asset_is_kept_only_under_its_own_version(stack):
    client = stack.client()
    path = re.search(r'href="(\S+/style.css)"', client.get("/dashboard").text)[1]
    assert "immutable" in client.get(path).headers["cache-control"]
    assert client.get("/dashboard/assets/0/style.css").headers["cache-control"] == "no-store"


def test_paging_reaches_every_ended_key_and_event_once(stack):
    browser = made_by_operator(stack).browser
    for _ in range(27):
        assert browser.post("/auth/rotate-key").status_code == 200

    def counts(path, row):
        while path:
            page = browser.get(path).text
            yield page.count(row)
            older = re.search(r'href="([^"]+)">Older', page)
            path = older and html.unescape(older[1])

    assert list(counts("/dashboard/keys", "<span>Revoked ")) == [25, 2]
    assert list(counts("/dashboard/activity", "rotated to")) == [25, 2]
