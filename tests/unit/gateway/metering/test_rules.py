"""The settings of metered routes, and which requests fall under them."""

import pytest
from pydantic import ValidationError

from keytoll_catalog.plans import Catalog
from keytoll_catalog.routes import RouteRule
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.admission.routes import Routes

LLM = {"match": "POST /v1/responses", "format": "openai", "max_cost": 9}


def routes(*rules):
    return Routes([RouteRule(**rule) for rule in rules])


@pytest.mark.parametrize(
    ("rule", "models", "advice"),
    [
        ({"cost": 5, "max_cost": 4}, {}, "at least cost"),
        ({"public": True, "max_cost": 4}, {}, "not metered"),
        ({"format": "openai"}, {}, "needs max_cost"),
        ({"format": "mcp", "max_cost": 4}, {}, "remove its max_cost"),
        ({"format": "mcp", "match": "GET /mcp"}, {}, "POST /mcp"),
        ({"tools": {"search": 1}}, {}, 'add format = "mcp"'),
        (LLM, {}, r"add \[models.NAME\]"),
        (LLM, {"llama3": {"2": {"input": 1}}}, "in quotes"),
    ],
)
def test_a_mistake_comes_with_its_fix(rule, models, advice):
    with pytest.raises(ValidationError, match=advice):
        Catalog(routes=[{"match": "/a", **rule}], models=models, tiers={"a": {"price": 0}})


def test_an_upstream_with_llm_routes_has_only_the_listed_paths():
    assert not routes(LLM).find(b"POST", b"/completion").exists
    assert not routes(LLM).find(b"GET", b"/v1/responses").exists
    assert routes(LLM | {"upstream": "model"}).find(b"POST", b"/completion").exists


def test_a_metered_rule_that_starts_at_no_cost_still_ignores_case_and_a_last_slash():
    for rule in ({"format": "mcp", "tools": {"search": 5}}, {"max_cost": 5}):
        found = routes({"match": "POST /a", "cost": 0, **rule}).find(b"POST", b"/A/")
        assert found.metered_rule == 0


def test_get_and_delete_on_an_mcp_path_are_free():
    mcp = routes({"match": "POST /mcp", "format": "mcp", "cost": 2, "scope": "tools"})
    found = [mcp.find(method, b"/mcp") for method in (b"POST", b"GET", b"DELETE")]
    assert [(route.cost, route.scope) for route in found] == [(2, "tools"), *[(0, "tools")] * 2]


def test_a_path_is_ambiguous_between_two_meters_but_not_between_two_labels():
    assert routes({"match": "/a/*"}, {"match": "/b"}).find(b"GET", b"/a/../b").cost == 1
    with pytest.raises(Problem):
        routes({"match": "/a/*"}, {"match": "/b", "max_cost": 5}).find(b"GET", b"/a/../b")
