from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from keytoll_contracts.support import SetSuspension
from tests.customers import assert_problem, made_by_operator
from tests.gate.gateways import statuses, used
from tests.waiting import wait_for

MONTH = '"minute";q={};w=60;keytoll-burst={}, "month";q={}'


@pytest.mark.parametrize(
    ("tier", "policy", "tightest"),
    [
        ("builder", '"day";q=500;w=86400', 500),
        ("pro", '"day";q=5000;w=86400', 5000),
        ("agency", '"day";q=50000;w=86400', 50_000),
        ("free", MONTH.format(10, 20, 1000), 20),
        ("starter", MONTH.format(60, 120, 25_000), 120),
        ("growth", MONTH.format(300, 600, 250_000), 600),
        ("enterprise", MONTH.format(2000, 2000, 10_000_000), 2000),
    ],
)
def test_each_reference_tier_states_its_limits(stack, tier, policy, tightest):
    answer = made_by_operator(stack, tier).api.get("/v1/anything")
    assert answer.json()["headers"]["x-keytoll-tier"] == tier
    assert answer.headers["ratelimit-policy"] == policy
    assert f";r={tightest - 1};t=" in answer.headers["ratelimit"]
    assert answer.headers["x-ratelimit-limit"] == str(tightest)
    assert answer.headers["x-ratelimit-remaining"] == str(tightest - 1)
    assert 1 <= int(answer.headers["x-ratelimit-reset"]) <= 86_400


def race(customer, calls):
    def once(_):
        with customer.stack.client(customer.key) as client:
            return client.get("/gate/check").status_code

    with ThreadPoolExecutor(50) as threads:
        return Counter(threads.map(once, range(calls)))


@pytest.mark.parametrize(
    ("tier", "limits", "refusal"),
    [
        ("builder", {"daily_calls": 10}, 402),
        ("free", {"monthly_calls": 10}, 429),
        ("free", {"rpm": 1, "burst": 10}, 429),
    ],
)
def test_racing_calls_to_two_workers_pass_exactly_the_limit(stack, tier, limits, refusal):
    customer = made_by_operator(stack, tier, **limits)
    assert race(customer, 50) == {200: 10, refusal: 40}
    assert used(customer) == 10


def test_the_501st_call_of_a_builder_is_told_to_upgrade(stack):
    customer = made_by_operator(stack, "builder")
    assert set(statuses(customer.api, 500)) == {200}
    body = assert_problem(customer.api.get("/v1/brands"), 402, "tier_limit_exceeded")
    assert body["usage"] == {"limit": 500, "used": 500}
    assert body["instance"] == "/v1/brands"
    assert body["actions"][0]["rel"] == "upgrade"
    wait_for(lambda: -1 not in map(stack.redis.ttl, stack.redis.scan_iter("gate:*")))


def test_a_rate_limit_says_when_to_come_back(stack):
    customer = made_by_operator(stack, "free", rpm=1, burst=2)
    assert statuses(customer.api, 2) == [200, 200]
    answer = customer.api.get("/v1/brands")
    seconds = int(answer.headers["retry-after"])
    body = assert_problem(answer, 429, "rate_limited")
    assert body["message"] == f"Too many requests. Retry after {seconds} seconds."
    assert answer.headers["ratelimit"].startswith(f'"minute";r=0;t={seconds}, "month";r=998;')
    assert answer.headers["access-control-allow-origin"] == "*"
    assert "date" in answer.headers


def test_a_hard_cap_lasts_until_the_month_ends_or_the_limit_rises(stack):
    customer = made_by_operator(stack, "free", monthly_calls=2)
    assert statuses(customer.api, 2) == [200, 200]
    answer = customer.api.get("/v1/brands")
    assert assert_problem(answer, 429, "quota_exceeded")["usage"] == {"limit": 2, "used": 2}
    assert answer.headers["retry-after"] == answer.headers["x-ratelimit-reset"]
    customer.set_limits(monthly_calls=3)
    assert statuses(customer.api, 2) == [200, 429]


def test_overage_is_let_through_up_to_the_spend_cap(stack):
    customer = made_by_operator(stack, "tiny")
    customer.api.put("/v1/account/spend-cap", json={"amount": "0.15"}).raise_for_status()
    assert race(customer, 20) == {200: 8, 402: 12}
    body = assert_problem(customer.api.get("/v1/brands"), 402, "spend_cap_reached")
    assert body["usage"] == {"limit": "0.15", "used": "0.12"}
    usage = customer.api.get("/v1/account/usage").json()
    assert (usage["requests_used"], usage["requests_overage"]) == (8, 3)


def test_a_route_has_its_cost_and_its_scope_across_all_keys(stack):
    customer = made_by_operator(stack, "builder", daily_calls=25)
    narrow, wide = (
        stack.client(customer.api.post("/v1/account/api-keys", json=body).json()["api_key"])
        for body in ({"scopes": ["report"]}, {"scopes": ["other", "reports"]})
    )
    assert "reports" in assert_problem(narrow.post("/v1/reports/a"), 403, "forbidden")["message"]
    assert wide.post("/v1/reports/a").json()["headers"]["x-keytoll-scopes"] == '["other","reports"]'
    assert customer.api.post("/v1/reports/a").headers["x-ratelimit-remaining"] == "5"
    body = assert_problem(wide.post("/v1/reports/a"), 402, "tier_limit_exceeded")
    assert [action["href"] for action in body["actions"]] == ["/auth/magic-link"]
    assert narrow.get("/v1/reports/a").headers["x-ratelimit-remaining"] == "4"


def test_public_paths_and_preflights_need_no_key_and_are_not_counted(stack, customer):
    preflight = {"Origin": "https://app.example", "Access-Control-Request-Method": "POST"}
    for answer in (
        stack.client().get("/v1/public/status"),
        customer.api.get("/v1/public/status"),
        stack.client().options("/v1/things", headers=preflight),
    ):
        assert not {"x-keytoll-account", "x-api-key"} & answer.json()["headers"].keys()
    assert_problem(stack.client().post("/v1/public/status"), 401, "authentication_required")
    assert_problem(stack.client().options("/v1/things"), 401, "authentication_required")
    assert used(customer) == 0


def test_missing_unknown_and_revoked_keys_get_one_answer(stack, customer):
    assert statuses(customer.api, 1) == [200]
    customer.api.post("/auth/rotate-key").raise_for_status()
    assert race(customer, 10) == {401: 10}
    bodies = [
        assert_problem(stack.client(key).get("/v1/x"), 401, "authentication_required")
        | {"request_id": None}
        for key in (None, "bm_made_up", customer.key)
    ]
    assert bodies[0] == bodies[1] == bodies[2]


def test_a_suspended_account_is_forbidden_until_it_is_resumed(customer):
    customer.operate(SetSuspension(account=customer.email, suspended=True))
    assert_problem(customer.api.get("/v1/brands"), 403, "forbidden")
    customer.operate(SetSuspension(account=customer.email, suspended=False))
    assert customer.api.get("/v1/brands").status_code == 200


def test_reading_the_profile_counts_against_a_daily_limit_only(stack):
    assert statuses(made_by_operator(stack, daily_calls=2).api, 3, "/auth/me") == [200, 200, 402]
    monthly = made_by_operator(stack, "free", burst=1)
    assert statuses(monthly.api, 3, "/auth/me") == [200] * 3
    assert used(monthly) == 0


def test_the_check_counts_and_names_the_caller(stack, customer):
    original = {"X-Forwarded-Method": "POST", "X-Forwarded-Uri": "/v1/reports/a?b=c"}
    answer = stack.client().get(
        "/gate/check", headers=original | {"Authorization": f"Bearer {customer.key}"}
    )
    assert (answer.status_code, answer.content) == (200, b"")
    identity = {n: v for n, v in answer.headers.items() if n.startswith("x-keytoll-")}
    assert identity.pop("x-keytoll-key-id").startswith("key_")
    assert identity == {
        "x-keytoll-account": customer.id,
        "x-keytoll-tier": "agency",
        "x-keytoll-scopes": '["*"]',
        "x-keytoll-entitlements": '{"brands":10,"content_production":true}',
    }
    assert customer.api.post("/gate/check/v1/reports/a").status_code == 200
    assert used(customer) == 20
    public = stack.client().get("/gate/check/v1/public/a")
    assert all(public.headers[name] for name in [*identity, "x-keytoll-key-id"])
    refused = stack.client().get("/gate/check", headers=original)
    assert assert_problem(refused, 401, "authentication_required")["instance"] == "/v1/reports/a"
    for target in ("v1/reports", "/v1/public/../brands"):
        answer = customer.api.get("/gate/check", headers={"X-Forwarded-Uri": target})
        assert_problem(answer, 400, "bad_request")


def test_calls_paid_as_overage_leave_a_larger_quota_whole(stack):
    customer = made_by_operator(stack, "tiny_plus")
    statuses(customer.api, 30)
    customer.set_limits(monthly_calls=50)
    statuses(customer.api, 29)
    assert customer.api.get("/gate/check").headers["ratelimit"].startswith('"month";r=10;')
    usage = customer.api.get("/auth/me").json()["usage"]
    assert (usage["calls_this_month"], usage["quota_calls"], usage["overage_calls"]) == (60, 40, 20)
    assert 'value="40" max="50"' in customer.browser.get("/dashboard", follow_redirects=True).text
