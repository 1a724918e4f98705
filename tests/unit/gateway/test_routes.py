import posixpath
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keytoll_catalog.routes import RouteRule
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.admission.routes import Route, Routes

PUBLIC, REPORT, ORDINARY = Route(public=True), Route(10, "reports"), Route()
ROUTES = Routes(
    [
        RouteRule(match="GET /public/*", public=True),
        RouteRule(match="POST /reports/free", cost=0),
        RouteRule(match="POST /reports/*", cost=10, scope="reports"),
        RouteRule(match="/brands/*/export", cost=5),
        RouteRule(match="/café", cost=2),
    ]
)


@pytest.mark.parametrize(
    ("request_line", "route"),
    [
        ("GET /public/a/b", PUBLIC),
        ("HEAD /public/", PUBLIC),
        ("GET /public/a%2Fb//c;d", PUBLIC),
        ("GET /public", ORDINARY),
        ("GET /PUBLIC/a", ORDINARY),
        ("POST /public/a", ORDINARY),
        ("POST /reports/free", Route(0)),
        ("POST /reports/free/", REPORT),
        ("POST /Reports/a", REPORT),
        ("PUT /brands/1/export/", Route(5)),
        ("PUT /brands/1/2/export", ORDINARY),
        ("GET /caf%C3%a9", Route(2)),
        ("GET /a/../b%3Fc//d", ORDINARY),
    ],
)
def test_the_first_rule_that_matches_wins(request_line, route):
    assert ROUTES.find(*request_line.encode().split())._replace(label="") == route


@pytest.mark.parametrize(
    "request_line",
    [
        "GET /public/../secret",
        "GET /public/%2E%2e/secret",
        "GET /public/..%2Fsecret",
        "GET /public/%252e%252e/secret",
        "GET /public/..;/secret",
        "GET /public/..\\secret",
        "GET /secret/../public/a",
        "POST //reports/a",
        "POST /%72eports/a",
        "POST /reports%2Fa",
        "POST /reports;v=1/a",
        "GET /brands/a%2Fb/export",
        "GET /brands/1/export%3F",
        "GET /" + "a/../%252e;//\\" * 4000,
    ],
    ids=lambda line: line[:40],
)
def test_a_path_that_servers_read_differently_is_refused(request_line):
    with pytest.raises(Problem) as refused:
        ROUTES.find(*request_line.encode().split())
    assert refused.value.code == "bad_request"


@settings(max_examples=500)
@given(st.lists(st.sampled_from(["/", "/", "public", "a", ".", "..", "%2e", "%2F"]), max_size=8))
def test_no_public_path_resolves_to_a_private_one(parts):
    path = "/public/" + "".join(parts)
    try:
        route = ROUTES.find(b"GET", path.encode())
    except Problem:
        assert ".." in unquote(path)
    else:
        assert route.public
        assert f"{posixpath.normpath(unquote(path))}/".startswith("/public/")
