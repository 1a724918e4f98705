"""What holds for every call: keys, parameters, lists, idempotency and faults."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
import stripe

from keytoll_sandbox.stripe.resources import ENDPOINTS
from tests.sandbox.stripe.sdk_shapes import check_shape
from tests.sandbox.stripe.stand_in import item_of


def test_keys(box):
    assert box.http.get("/v1/customers").status_code == 401
    assert box.http.get("/v1/customers", auth=("sk_live_x", "")).status_code == 401
    assert box.http.get("/v1/customers", auth=("pk_test_x", "")).status_code == 401
    assert box.http.get("/v1/customers", auth=("sk_test_x", "")).status_code == 200


@pytest.mark.parametrize(
    ("service", "params", "message"),
    [
        ("customers", {"emial": "a@b.c"}, "unknown parameter: emial"),
        ("customers", {"invoice_settings": {"x": 1}}, r"unknown parameter: invoice_settings\[x\]"),
        ("customers", {"balance": "1.5"}, "Invalid value for balance"),
        ("customers", {"tax_exempt": "none"}, "does not model"),
        ("customers", {"metadata": {"k": "v" * 501}}, "up to 500"),
        ("customers", {"metadata": {"k": {"nested": "v"}}}, "Invalid value"),
        ("customers", {"expand": ["email"]}, "cannot be expanded"),
        ("products", {}, "Missing required param: name"),
        ("prices", {"currency": "usd", "recurring": {"interval": "moon"}}, "must be one of"),
        ("setup_intents", {"payment_method_types": ["card"]}, "unknown parameter"),
        ("invoice_items", {"price": "price_1"}, "unknown parameter"),
        ("subscriptions", {"customer": ""}, "cannot be unset"),
        ("subscriptions", {"customer": "cus_nobody"}, "No such customer"),
        ("webhook_endpoints", {"url": "http://127.0.0.1", "enabled_events": ["x"]}, "one of"),
    ],
)
def test_refused_parameters(v1, service, params, message):
    with pytest.raises(stripe.InvalidRequestError, match=message):
        getattr(v1, service).create(params)


def test_the_shape_check_notices_a_removed_field():
    with pytest.raises(AssertionError):
        check_shape({"object": "subscription", "current_period_end": 1})
    with pytest.raises(AssertionError):
        check_shape({"object": "invoice", "parent": {"subscription": "sub_1"}})


def test_lists_page_both_ways_and_filter(v1):
    email = f"{uuid.uuid4().hex}@example.com"
    made = [v1.customers.create({"email": email}) for _ in range(5)]
    ids = [customer.id for customer in reversed(made)]
    first = v1.customers.list({"email": email, "limit": 2})
    assert first.has_more
    assert [customer.id for customer in first.auto_paging_iter()] == ids
    before = v1.customers.list({"email": email, "limit": 2, "ending_before": ids[3]})
    assert [customer.id for customer in before.data] == ids[1:3]
    assert not v1.customers.list({"email": email, "created": {"gt": made[-1].created}}).data
    assert not v1.customers.list({"email": email.upper()}).data


def test_metadata_merges_and_unsets(v1):
    customer = v1.customers.create({"metadata": {"a": "1", "0": "2"}})
    changed = v1.customers.update(customer.id, {"metadata": {"a": "", "c": "3"}})
    assert changed.metadata.to_dict() == {"0": "2", "c": "3"}
    assert v1.customers.update(customer.id, {"metadata": ""}).metadata.to_dict() == {}


def test_a_lookup_key_moves_away_from_old_subscriptions(box, v1):
    key = uuid.uuid4().hex
    subscription = box.subscribe(box.price(100, lookup_key=key))
    with pytest.raises(stripe.InvalidRequestError, match="already uses"):
        box.price(200, lookup_key=key)
    new = box.price(200, lookup_key=key, transfer_lookup_key=True)
    [found] = v1.prices.list({"lookup_keys": [key], "expand": ["data.product"]}).data
    assert (found.id, found.product.name) == (new.id, "<Plan 200>")
    assert item_of(box.fresh(subscription)).price.lookup_key is None


def test_a_product_keeps_its_own_id(v1):
    product = v1.products.create({"id": uuid.uuid4().hex, "name": "One"})
    assert v1.products.update(product.id, {"name": "Two"}).name == "Two"
    assert v1.products.list({"ids": [product.id]}).data[0].name == "Two"
    with pytest.raises(stripe.InvalidRequestError, match="already exists"):
        v1.products.create({"id": product.id, "name": "Three"})


def test_idempotency_replays_until_it_forgets(box, v1):
    options = {"idempotency_key": uuid.uuid4().hex}
    first, again = (v1.customers.create({"name": "A"}, options) for _ in range(2))
    assert again.id == first.id
    assert again.last_response.headers["Idempotent-Replayed"] == "true"
    with pytest.raises(stripe.IdempotencyError):
        v1.customers.create({"name": "B"}, options)
    box.control("POST", "idempotency/forget")
    assert v1.customers.create({"name": "A"}, options).id != first.id


def test_a_key_in_flight_answers_409(box):
    box.control("PUT", "fault", delay=0.5)
    request = {"auth": ("sk_test_x", ""), "headers": {"Idempotency-Key": uuid.uuid4().hex}}
    with ThreadPoolExecutor() as pool:
        answers = pool.map(lambda _: box.http.post("/v1/customers", **request), range(2))
    assert sorted(answer.status_code for answer in answers) == [200, 409]


@pytest.mark.parametrize("after", [False, True])
def test_a_fault_strikes_before_or_after_the_work(box, v1, after):
    params, options = {"email": f"{uuid.uuid4().hex}@b.c"}, {"idempotency_key": uuid.uuid4().hex}
    box.control("PUT", "fault", status=500, path="/v1/cust", method="POST", count=1, after=after)
    v1.customers.list()
    with pytest.raises(stripe.APIError):
        v1.customers.create(params, options)
    assert len(v1.customers.list(params).data) == after
    v1.customers.create(params, options)
    assert len(v1.customers.list(params).data) == 1


def test_a_remembered_500_is_replayed(box, v1):
    box.control("PUT", "fault", status=500, count=1, remember=True)
    options = {"idempotency_key": uuid.uuid4().hex}
    for _ in range(2):
        with pytest.raises(stripe.APIError):
            v1.customers.create({}, options)


def test_rate_limit_and_request_log(box, v1):
    v1.products.list()
    last = box.control("GET", "requests")[-1]["n"]
    box.control("PUT", "rate-limit", per_second=1)
    v1.products.list({"limit": 1})
    with pytest.raises(stripe.RateLimitError):
        v1.products.list()
    assert [entry["status"] for entry in box.control("GET", f"requests?after={last}")] == [200, 429]


def test_a_mistyped_control_is_refused(box):
    assert box.http.put("/_sandbox/fault", json={"statsu": 500}).status_code == 400
    assert box.http.put("/_sandbox/webhooks", json={"mode": "loud"}).status_code == 400
    assert box.http.post("/_sandbox/subscriptions/sub_none/renew").status_code == 404


def test_a_restricted_key_is_told_which_permission_it_lacks(box):
    permissions = {"subscriptions": "write", "prices": "read"}
    restricted = box.client(box.control("POST", "keys", permissions=permissions)["key"])
    price = box.price(100)
    subscription = box.subscribe(price)
    assert restricted.prices.retrieve(price.id).id == price.id
    assert restricted.subscriptions.retrieve(subscription.id).status == "active"
    with pytest.raises(stripe.PermissionError, match="'rak_plan_write'"):
        restricted.prices.update(price.id, {"nickname": "x"})
    with pytest.raises(stripe.PermissionError, match="'rak_customer_read'"):
        restricted.customers.list()
    with pytest.raises(stripe.PermissionError, match="'rak_invoice_read'"):
        restricted.subscriptions.cancel(subscription.id, {"expand": ["latest_invoice"]})
    assert box.fresh(subscription).status == "active"
    with pytest.raises(stripe.AuthenticationError):
        box.client("rk_test_unknown").prices.list()
    assert box.http.post("/_sandbox/keys", json={"permissions": {"x": "read"}}).status_code == 400


def test_every_endpoint_needs_a_permission(box):
    key = box.control("POST", "keys", permissions={})["key"]
    for endpoint in ENDPOINTS:
        path = endpoint.path.pattern.replace("([^/]+)", "x")
        assert box.http.request(endpoint.method, path, auth=(key, "")).status_code == 403, path


def test_events_are_read_from_a_cursor(v1):
    customer = v1.customers.create({"name": "0"})
    [cursor] = v1.events.list({"limit": 1}).data
    for name in "123":
        v1.customers.update(customer.id, {"name": name})
    v1.products.create({"name": "Other"})
    params = {"types": ["customer.updated", "customer.deleted"], "created": {"gte": cursor.created}}
    found = v1.events.list(params | {"ending_before": cursor.id, "limit": 2}).auto_paging_iter()
    assert [event.data.previous_attributes["name"] for event in found] == ["0", "1", "2"]
    with pytest.raises(stripe.InvalidRequestError, match="up to 20"):
        v1.events.list({"types": ["customer.updated"] * 21})
