import re
import secrets
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from tests.customers import assert_problem, made_by_operator, sign_in, signed_up_by_card
from tests.waiting import wait_for

KEYS = "/v1/account/api-keys"


def works(stack, key):
    """Asks on several connections, to reach both of the gateway's workers."""
    statuses = {stack.client(key).get("/v1/hello").status_code for _ in range(4)}
    assert statuses in ({200}, {401})
    return statuses == {200}


def in_seconds(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


def test_a_viewable_key_is_shown_to_its_signed_in_owner_only(stack):
    customer = made_by_operator(stack, "builder")
    assert re.fullmatch("bm_[0-9a-f]{48}", customer.key)
    answer = customer.browser.get("/auth/me/api-key")
    assert answer.json() == {"api_key": customer.key, "key_prefix": customer.key[:7]}
    assert answer.headers["cache-control"] == "no-store"
    assert_problem(customer.api.get("/auth/me/api-key"), 401, "authentication_required")
    newer = customer.api.post(KEYS).json()
    assert customer.browser.get("/auth/me/api-key").json()["api_key"] == newer["api_key"]
    customer.api.delete(f"{KEYS}/{newer['id']}")
    assert customer.browser.get("/auth/me/api-key").json()["api_key"] == customer.key


def test_a_secret_key_is_shown_once(stack):
    customer = made_by_operator(stack, "starter")
    answer = customer.api.post(KEYS, json={"name": "<b>Zoë</b>\r\nline"})
    made = answer.json()
    assert answer.status_code == 201 and re.fullmatch(r"bcapi_[\w-]{32}", made["api_key"])
    assert (made["key_prefix"], made["tier"]) == (made["api_key"][:10], "starter")
    assert made["message"] == "Save your API key now. It cannot be retrieved later."
    assert made["name"] == "<b>Zoë</b> line"
    assert_problem(customer.browser.get("/auth/me/api-key"), 404, "not_found")
    bearer = {"Authorization": f"bearer {made['api_key']}"}
    assert stack.client(headers=bearer).get("/auth/me").status_code == 200


def test_the_list_is_newest_first_paged_and_keeps_revoked_keys(stack):
    customer = made_by_operator(stack)
    second, third = customer.api.post(KEYS).json(), customer.api.post(KEYS).json()
    for _ in range(2):
        answer = customer.api.delete(f"{KEYS}/{second['id']}")
        assert answer.json() == {"status": "revoked", "key_id": second["id"]}
    assert not works(stack, second["api_key"])
    listed = customer.api.get(KEYS).json()
    assert listed["total"] == 3
    assert [key["id"] for key in listed["keys"][:2]] == [third["id"], second["id"]]
    assert [bool(key["revoked_at"]) for key in listed["keys"]] == [False, True, False]
    assert {"key_prefix", "tier_id", "created_at", "last_used_at"} <= listed["keys"][0].keys()
    assert third["api_key"] not in str(listed) and listed["keys"][0]["last_used_at"] is None
    first_page = customer.api.get(KEYS, params={"limit": 2}).json()
    rest = customer.api.get(KEYS, params={"limit": 2, "after": first_page["next"]}).json()
    assert first_page["keys"] + rest["keys"] == listed["keys"] and rest["next"] is None
    assert works(stack, third["api_key"])
    wait_for(lambda: customer.api.get(KEYS).json()["keys"][0]["last_used_at"])


def test_anothers_key_is_not_found(stack):
    customer, other = made_by_operator(stack), made_by_operator(stack)
    key_id = other.api.get(KEYS).json()["keys"][0]["id"]
    assert_problem(customer.api.delete(f"{KEYS}/{key_id}"), 404, "not_found")
    rotation = customer.browser.post("/auth/rotate-key", json={"key_id": key_id})
    assert_problem(rotation, 404, "not_found")
    assert_problem(customer.browser.get(f"/auth/me/api-key?key_id={key_id}"), 404, "not_found")
    assert works(stack, other.key)


def test_an_account_has_at_most_50_live_keys_when_requests_race(stack):
    customer = made_by_operator(stack)
    for _ in range(46):
        assert customer.api.post(KEYS).status_code == 201
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda _: customer.api.post(KEYS), range(6)))
    assert sorted(answer.status_code for answer in answers) == [201] * 3 + [409] * 3
    assert_problem(customer.api.post(KEYS), 409, "too_many_keys")
    assert customer.api.post("/auth/rotate-key").status_code == 200


def test_rotation_ends_the_old_key_at_once(stack):
    customer = made_by_operator(stack)
    assert works(stack, customer.key)
    rotated = customer.api.post("/auth/rotate-key").json()
    assert rotated["message"] == "API key rotated. Old key is now invalid."
    assert not works(stack, customer.key) and works(stack, rotated["api_key"])


@pytest.mark.parametrize(("grace", "refusal"), [(0, 401), (60, 403)])
def test_of_racing_rotations_one_wins(stack, grace, refusal):
    customer = made_by_operator(stack)

    def rotate(_):
        return stack.client(customer.key).post("/auth/rotate-key", json={"grace_seconds": grace})

    with ThreadPoolExecutor(6) as pool:
        assert sorted(a.status_code for a in pool.map(rotate, range(6))) == [200] + [refusal] * 5
    assert customer.browser.get(KEYS).json()["total"] == 2


def test_the_loser_of_a_sessions_rotations_gets_a_final_answer(stack):
    customer = made_by_operator(stack)
    browser = customer.browser
    headers = [{"Idempotency-Key": secrets.token_hex(16)} for _ in range(4)]

    def rotate(header):
        return browser.post("/auth/rotate-key", headers=header)

    with ThreadPoolExecutor(4) as pool:
        with stack.frozen("accounts"):  # so that all four are asked before any is done
            answers = pool.map(rotate, headers)
            wait_for(lambda: len(stack.redis.keys("running:*")) >= 4)
        statuses = [answer.status_code for answer in answers]
    assert sorted(statuses) == [200, 404, 404, 404]
    assert [rotate(header).status_code for header in headers] == statuses
    assert browser.get(KEYS).json()["total"] == 2


def test_every_live_key_is_on_the_first_page_and_each_key_on_one(stack):
    customer = made_by_operator(stack)
    newest = customer.api.post(KEYS).json()
    for _ in range(6):
        newest = stack.client(newest["api_key"]).post("/auth/rotate-key").json()
    pages = [customer.api.get(KEYS, params={"limit": 3}).json()]
    while after := pages[-1]["next"]:
        pages.append(customer.api.get(KEYS, params={"limit": 3, "after": after}).json())
    live = [[key["live"] for key in page["keys"]] for page in pages]
    assert live == [[True, False, True], [False] * 3, [False] * 2]
    ids = [[key["id"] for key in page["keys"]] for page in pages]
    assert all(page == sorted(page, reverse=True) for page in ids)
    assert len({key_id for page in ids for key_id in page}) == pages[0]["total"] == 8


def test_a_grace_period_keeps_the_old_key_for_calls_only(stack):
    customer = made_by_operator(stack, "agency")
    rotated = customer.api.post("/auth/rotate-key", json={"grace_seconds": 600}).json()
    assert rotated["old_key_valid_until"][:19] in rotated["message"]
    assert customer.api.get("/v1/hello").status_code == 200
    assert_problem(customer.api.post(KEYS), 403, "forbidden")


def test_the_old_key_ends_with_its_grace_period(stack):
    customer = made_by_operator(stack, "agency")
    rotated = customer.api.post("/auth/rotate-key", json={"grace_seconds": 1}).json()
    wait_for(lambda: customer.api.get("/v1/hello").status_code == 401)
    assert stack.client(rotated["api_key"]).get(KEYS).json()["keys"][1]["revoked_at"]


@pytest.mark.parametrize("grace", [7 * 86400 + 1, -1, True, "a day"])
def test_a_wrong_grace_period_rotates_nothing(stack, grace):
    customer = made_by_operator(stack)
    answer = customer.api.post("/auth/rotate-key", json={"grace_seconds": grace})
    assert assert_problem(answer, 422, "validation_error")["field"] == "grace_seconds"
    assert customer.api.get(KEYS).json()["total"] == 1


@pytest.mark.parametrize("terms", [{"scopes": ["reports"]}, {"expires_at": "2099-01-01T00:00:00Z"}])
def test_a_restricted_key_gains_nothing(stack, terms):
    customer = made_by_operator(stack)
    made = customer.api.post(KEYS, json=terms).json()
    api = stack.client(made["api_key"])
    for path in ("/v1/hello", "/auth/me", "/v1/account/usage", "/v1/account/usage/daily"):
        assert api.get(path).status_code == 200
    for method, path, body in [
        ("POST", KEYS, None),
        ("GET", KEYS, None),
        ("DELETE", f"{KEYS}/{made['id']}", None),
        ("GET", "/v1/account/audit", None),
        ("POST", "/auth/billing-portal", None),
        ("POST", "/v1/account/portal", None),
        ("POST", "/v1/account/tier", {"tier": "pro"}),
        ("PUT", "/v1/account/spend-cap", {"amount": None}),
        ("POST", "/auth/checkout", {"email": customer.email, "tier": "pro"}),
    ]:
        assert_problem(api.request(method, path, json=body), 403, "forbidden")
    assert api.post("/auth/rotate-key").status_code == 200
    assert terms.items() <= customer.api.get(KEYS).json()["keys"][0].items()


def test_a_key_expires(stack):
    customer = made_by_operator(stack, "agency")
    past = customer.api.post(KEYS, json={"expires_at": in_seconds(-1)})
    assert assert_problem(past, 422, "validation_error")["field"] == "expires_at"
    api = stack.client(
        customer.api.post(KEYS, json={"expires_at": in_seconds(3)}).json()["api_key"]
    )
    assert api.get("/v1/hello").status_code == 200
    wait_for(lambda: api.get("/v1/hello").status_code == 401)
    assert api.get("/auth/me").status_code == 401


def test_each_change_is_mailed_and_audited(stack):
    customer = made_by_operator(stack)
    made = customer.api.post(KEYS).json()
    rotated = customer.browser.post("/auth/rotate-key", json={"key_id": made["id"]}).json()
    revocation = customer.api.delete(f"{KEYS}/{rotated['id']}")
    for subject in ("key was created", "key was rotated", "key was revoked"):
        (mail,) = wait_for(lambda subject=subject: stack.mails(customer.email, subject))
        assert made["api_key"] not in str(mail) and rotated["api_key"] not in str(mail)
    page = customer.api.get("/v1/account/audit?limit=4").json()
    assert [(entry["action"], entry["actor"][:4]) for entry in page["entries"]] == [
        ("key.revoked", "key:"),
        ("key.rotated", "sess"),
        ("signed_in", "sess"),
        ("key.created", "key:"),
    ]
    assert page["entries"][0]["client"] == customer.api.address
    assert page["entries"][0]["request_id"] == revocation.headers["x-request-id"]
    rest = customer.api.get("/v1/account/audit", params={"after": page["next"]}).json()
    assert [entry["actor"] for entry in rest["entries"]] == ["operator"] * 2


@pytest.mark.parametrize("decision", ["keep", "revoke"])
def test_the_owner_reviews_unproven_keys_and_their_descendants(stack, decision):
    customer = signed_up_by_card(stack)
    child = stack.client(customer.api.post(KEYS).json()["api_key"])
    grandchild = child.post("/auth/rotate-key").json()["api_key"]
    owner = sign_in(stack, customer.email)
    own = owner.post(KEYS).json()
    assert [k["unproven"] for k in owner.get(KEYS).json()["keys"]] == [False, True, True, True]
    assert_problem(customer.api.delete(f"{KEYS}/{own['id']}"), 403, "forbidden")
    review = {"url": "/v1/account/key-review", "json": {"decision": decision}}
    assert_problem(customer.api.post(**review), 401, "authentication_required")
    assert owner.post(**review).status_code == 200
    assert works(stack, customer.key) == works(stack, grandchild) == (decision == "keep")
    assert works(stack, own["api_key"])
    assert not any(k["unproven"] for k in owner.get(f"{KEYS}?live=true").json()["keys"])
