"""The sample API acts on the identity headers alone."""

import pytest
from aiohttp.test_utils import TestClient, TestServer
from yarl import URL

from keytoll_sandbox.sample_api import create_app

ANN = {"X-Keytoll-Account": "ann", "X-Keytoll-Entitlements": '{"brands": 1}'}
BOB = {"X-Keytoll-Account": "bob"}


@pytest.fixture
async def api(tmp_path):
    async with TestClient(TestServer(create_app(tmp_path))) as client:
        yield client


async def test_echoes_a_request_as_it_was_sent(api):
    url = URL("/a%2Fb?x=1&x=%20", encoded=True)

    echo = await (await api.put(url, headers=[("X-Two", "1"), ("X-Two", "2")], data="body")).json()

    assert (echo["method"], echo["path"], echo["query"]) == ("PUT", "/a%2Fb", "x=1&x=%20")
    assert echo["headers"]["x-two"] == "1, 2"


async def test_brands_stop_at_the_entitlement(api):
    brand = await (await api.post("/v1/brands", json={"name": "Acme"}, headers=ANN)).json()

    assert await (await api.get("/v1/brands", headers=ANN)).json() == {
        "brands": [brand],
        "limit": 1,
    }
    assert (await api.post("/v1/brands", headers=ANN)).status == 403
    assert (await api.post("/v1/brands", headers=BOB)).status == 403
    assert (await api.delete(f"/v1/brands/{brand['id']}", headers=ANN)).status == 204
    assert (await api.post("/v1/brands", headers=ANN)).status == 201


async def test_a_brand_is_known_only_to_its_account(api):
    brand = await (await api.post("/v1/brands", headers=ANN)).json()
    path = f"/v1/brands/{brand['id']}"

    assert [(await api.get(path, headers=who)).status for who in (ANN, BOB, {})] == [200, 404, 401]


async def test_an_account_runs_one_pipeline_at_a_time(api):
    await api.post("/v1/pipeline/run", json={"seconds": 0}, headers=ANN)
    run = await (await api.post("/v1/pipeline/run", headers=ANN)).json()

    second = await api.post("/v1/pipeline/run", headers=ANN)

    assert (second.status, second.headers["X-Running-Run-Id"]) == (409, run["run_id"])
    assert (await api.post("/v1/pipeline/run", headers=BOB)).status == 202


async def test_an_event_arrives_before_the_stream_ends(api):
    async with api.get("/v1/events?interval=60") as stream:
        assert stream.content_type == "text/event-stream"
        assert await stream.content.readuntil(b"\n\n") == b'id: 1\ndata: {"tick": 1}\n\n'


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "error"),
    [
        ("GET", "/v1/brands/nothing", None, 404, "brand_not_found"),
        ("POST", "/v1/brands", "{}", 403, "brand_limit_reached"),
        ("POST", "/v1/pipeline/run", "{}", 409, "run_in_progress"),
        ("POST", "/v1/brands", '{"name": ""}', 422, "validation_error"),
        ("POST", "/v1/pipeline/run", "{", 422, "validation_error"),
        ("GET", "/v1/events?count=0", None, 422, "validation_error"),
    ],
)
async def test_an_error_says_what_to_do_next(api, method, path, body, status, error):
    await api.post("/v1/pipeline/run", headers=BOB)

    answer = await api.request(method, path, data=body, headers=BOB)

    problem = await answer.json()
    assert (answer.status, problem["error"]) == (status, error)
    assert problem["message"] and problem["actions"]
    for action in problem["actions"]:
        assert {"rel", "href", "method", "description"} <= action.keys()
