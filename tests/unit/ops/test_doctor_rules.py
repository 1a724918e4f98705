import pytest

from keytoll_catalog.routes import RouteRule
from keytoll_ops.doctor.configuration import unmetered_model_routes

CHAT = RouteRule(match="POST /v1/chat/completions", format="openai", max_cost=100)


@pytest.mark.parametrize(
    ("rule", "warnings"),
    [
        (RouteRule(match="/*"), 1),
        (RouteRule(match="POST /v1/messages"), 1),
        (RouteRule(match="GET /v1/models*", cost=0), 0),
        (RouteRule(match="POST /v1/messages/count_tokens", cost=0), 0),
        (RouteRule(match="/*", upstream="other"), 0),
    ],
    ids=lambda value: getattr(value, "match", None),
)
def test_a_rule_that_may_reach_the_model_unmetered_is_a_warning(rule, warnings):
    assert len(unmetered_model_routes([CHAT, rule])) == warnings
    assert unmetered_model_routes([rule]) == []
