import codecs
import json
import socket
import time
from urllib.parse import urlsplit

import pytest
import stripe

from keytoll_contracts.support import SetSuspension
from keytoll_gateway.errors.problems import PROBLEM_TYPES
from tests.customers import assert_problem, made_by_operator

BODY = '{"email": "zoë@example.com"}'


def test_a_missing_unknown_and_revoked_key_get_one_body(stack):
    customer = made_by_operator(stack)
    customer.api.post("/auth/rotate-key")
    bodies = []
    for path in ("/v1/hello", "/auth/me", "/v1/account/usage"):
        for key in (None, "bm_" + "0" * 48, customer.key):
            answer = stack.client(key).get(path)
            body = assert_problem(answer, 401, "authentication_required")
            assert answer.headers["www-authenticate"].startswith("Bearer")
            bodies.append(body | {"request_id": None, "instance": None})
    assert all(body == bodies[0] for body in bodies)
    actions = {action["rel"]: action for action in bodies[0]["actions"]}
    assert (actions["checkout"]["method"], actions["checkout"]["href"]) == (
        "POST",
        "/auth/checkout",
    )
    assert actions["recover"]["href"] == "/auth/recover"


@pytest.mark.parametrize("content", [b"", b"{", b'{"email": "a@example.com"}'])
def test_register_is_always_gone(stack, content):
    body = assert_problem(stack.client().post("/auth/register", content=content), 410, "gone")
    assert body["actions"][0]["rel"] == "checkout"


def test_unknown_routes_and_methods_get_the_problem_body(stack):
    client = stack.client()
    for path in ("/gate/nothing", "/auth/errors/nothing"):
        assert_problem(client.get(path), 404, "not_found")
    answer = client.put("/v1/account/api-keys")
    assert_problem(answer, 405, "method_not_allowed")
    assert answer.headers["allow"] == "GET, POST"


@pytest.mark.parametrize(
    "path", ["/auth/a%20b%00zo%C3%AB", "/v1/a%20b/zo%C3%AB:run", "/auth/100%25", "/auth/a%2541%2Fb"]
)
def test_a_problems_instance_is_a_uri_reference(stack, path):
    assert stack.client().get(path).json()["instance"] == path
    assert stack.client().post(path, content=b"x" * 70_000).json()["instance"] == path


@pytest.mark.parametrize("path", ["/docs", "/openapi.json", "/dashboards", "/webhooks/other", "/"])
def test_every_other_path_is_the_sellers(stack, path):
    assert made_by_operator(stack).api.get(path).json()["path"] == path


def test_each_error_has_its_page(stack):
    client = stack.client()
    for code, kind in PROBLEM_TYPES.items():
        page = client.get(f"/auth/errors/{code}")
        assert page.status_code == 200 and code in page.text and str(kind.status) in page.text


@pytest.mark.parametrize(
    ("content", "content_type"),
    [
        (BODY.encode(), "application/x-www-form-urlencoded"),
        (BODY.encode(), "text/plain"),
        (codecs.BOM_UTF8 + BODY.encode(), "application/json"),
        (BODY.encode("utf-16"), "application/json; charset=utf-16"),
    ],
)
def test_json_is_read_as_people_send_it(stack, content, content_type):
    headers = {"Content-Type": content_type}
    assert stack.client().post("/auth/recover", content=content, headers=headers).status_code == 200


@pytest.mark.parametrize(
    ("content", "field", "cause"),
    [
        (b'{"email": ', "body", "not valid JSON"),
        (b"email=a@example.com", "body", "not valid JSON"),
        (b"[]", "body", "JSON object"),
        (b"null", "body", "JSON object"),
        (b"\x81\x8d\xff", "body", "JSON"),
        (b"[" * 30_000, "body", "at most 200 arrays"),
        (b'{"email": ' + b"1" * 5000 + b"}", "body", "JSON"),
        (b'{"email": "\\ud800@example.com", "tier": "pro"}', "email", "email"),
        (b'{"email": "ann", "tier": "pro"}', "email", "@-sign"),
        (b'{"email": "ann@example.com"}', "tier", "required"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_body_names_its_cause(stack, content, field, cause):
    answer = stack.client().post("/auth/checkout", content=content)
    body = assert_problem(answer, 422, "validation_error")
    assert body["field"] == field and cause in body["message"]


def test_a_large_body_is_refused_declared_or_not(stack):
    client, most = stack.client(), 64 * 1024
    fits = BODY.encode().ljust(most)
    assert client.post("/auth/recover", content=fits).status_code == 200
    for content in (fits + b" ", iter([fits, b" "])):
        assert_problem(client.post("/auth/recover", content=content), 413, "payload_too_large")
    assert client.post("/webhooks/stripe", content=fits * 16).status_code == 400
    gateway = urlsplit(stack.info["gateway"])
    with socket.create_connection((gateway.hostname, gateway.port), 5) as connection:
        connection.sendall(
            b"POST /webhooks/stripe HTTP/1.1\r\nHost: a\r\nContent-Length: 1048577\r\n\r\n"
        )
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_webhook_needs_a_fresh_true_signature(stack):
    secret = stack.info["env"]["KEYTOLL_STRIPE_WEBHOOK_SECRET"]
    event = json.dumps({"id": "evt_1", "type": "ping", "data": {"object": {"id": "x"}}})

    def deliver(body=event, secret=secret, age=0, header=None):
        signed = stripe.WebhookSignature.generate_signature_header(
            event, secret, timestamp=int(time.time()) - age
        )
        headers = {"Stripe-Signature": signed if header is None else header}
        return stack.client().post("/webhooks/stripe", content=body, headers=headers)

    assert deliver().status_code == 200
    for forged in (
        deliver(secret="whsec_other"),
        deliver(body=event + " "),
        deliver(body=b"\xff"),
        deliver(age=400),
        deliver(age=-400),
        deliver(header=""),
        deliver(header=b"t=1,v1=\xe9"),
    ):
        assert_problem(forged, 400, "invalid_signature")


def test_account_routes_share_120_a_minute_and_use_up_no_calls(stack):
    customer = made_by_operator(stack)
    paths = ["/v1/account/usage", "/v1/account/api-keys"] * 60
    assert {customer.api.get(path).status_code for path in paths} == {200}
    refused = customer.api.post("/auth/rotate-key")
    assert_problem(refused, 429, "rate_limited")
    assert 1 <= int(refused.headers["retry-after"]) <= 60
    assert customer.api.get("/auth/me").json()["usage"]["calls_today"] == 1


def test_me_counts_against_the_day_and_answers_when_suspended(stack):
    customer = made_by_operator(stack, "pro", daily_calls=2)
    me = customer.api.get("/auth/me").json()
    assert (me["account_id"], me["email"], me["name"]) == (customer.id, customer.email, None)
    assert (me["tier"], me["status"], me["limits"]["daily_calls"]) == ("pro", "active", 2)
    assert me["entitlements"] == {"brands": 3, "content_production": True}
    assert customer.api.get("/auth/me").headers["x-ratelimit-remaining"] == "0"
    body = assert_problem(customer.api.get("/auth/me"), 402, "tier_limit_exceeded")
    assert body["message"] == "Daily limit reached for your tier."
    assert body["usage"] == {"limit": 2, "used": 2}
    assert customer.browser.get("/auth/me").status_code == 200
    customer.operate(SetSuspension(account=customer.email, suspended=True))
    assert customer.api.get("/auth/me").json()["status"] == "suspended"
    assert_problem(customer.api.post("/v1/account/api-keys"), 403, "forbidden")


def test_the_tiers_are_public_and_readable_by_another_sites_page(stack):
    answer = stack.client().get("/auth/tiers")
    tiers = {tier["id"]: tier for tier in answer.json()["tiers"]}
    assert "enterprise" not in tiers and answer.headers["access-control-allow-origin"] == "*"
    assert tiers["starter"]["price"] == "49.00"
    assert tiers["starter"]["limits"] == {
        "daily_calls": None,
        "monthly_calls": 25000,
        "rpm": 60,
        "burst": 120,
        "overage": "0.04",
    }
    assert tiers["agency"]["entitlements"]["brands"] == 10


def test_an_operator_makes_an_account_once(stack):
    email = made_by_operator(stack).email
    command = ["accounts", "create", "--json", "--tier"]
    made = json.loads(stack.cli(*command, "Enterprise", "--email", f"X{email}").stdout)
    assert list(made) == ["account_id", "api_key"]
    me = stack.client(made["api_key"]).get("/auth/me").json()
    assert (me["account_id"], me["status"], me["email"]) == (
        made["account_id"],
        "active",
        f"x{email}",
    )
    assert "has an account already" in stack.cli(*command, "pro", "--email", email, code=1).stderr
