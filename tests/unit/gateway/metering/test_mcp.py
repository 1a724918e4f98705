"""An MCP call is priced by its body, and given back by its answer."""

import json

import pytest

from keytoll_catalog.routes import RouteRule
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.metering.answers.reader import AnswerReader
from keytoll_gateway.gate.metering.mcp import RESULT_KEYS, McpRoute, ToolOutcome
from tests.unit.gateway.metering.calls import JSON, SSE, events, split

RULE = RouteRule(match="POST /mcp", format="mcp", cost=2, tools={"search": 5, "help": 0})


def judge(message, headers=(), method=b"POST"):
    body = message if isinstance(message, bytes) else json.dumps(message).encode()
    return McpRoute(RULE).judge(method, list(headers), body)


def call(name, **members):
    return {"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": {"name": name}} | members


@pytest.mark.parametrize(
    ("message", "cost"),
    [
        (call("search"), 5),
        (call("help"), 0),
        (call("other"), 2),
        (call("Search "), 5),
        (call("HELP"), 2),
        (call("search", id=None), 5),
        (call("search", result={}), 5),
        (call("search", params={"name": "search", "inputResponses": {}}), 5),
        (b'{"id": 1, "method": "tools\\/c\\u0061ll", "params": {"name": "s\\u0065arch"}}', 5),
        ({"id": 1, "method": "tools/list"}, 0),
        ({"method": "notifications/initialized"}, 0),
        ({"id": 1, "result": {}}, 0),
    ],
    ids=str,
)
def test_a_tool_call_costs_its_price_and_other_messages_nothing(message, cost):
    assert judge(message).cost == cost


@pytest.mark.parametrize(
    "message",
    [
        [call("search")],
        b'{"method": "ping", "method": "tools/call"}',
        b'{"method": "tools/call", "params": {"name": "help", "name": "search"}}',
        b'{"method": "ping"}\n' + json.dumps(call("search")).encode(),
        {"method": "ping", "Method": "tools/call"},
        {"result": {}, "METHOD": "tools/call"},
        call("help", Params={"name": "search"}),
        call("help", params={"name": "help", "Name": "search"}),
        call("search", method="Tools/Call"),
        call("search", method=["tools/call"]),
        call(["search"]),
        call("search", params=["search"]),
        call("search", id={}),
        {},
    ],
    ids=str,
)
def test_a_body_that_could_hide_a_call_is_refused(message):
    with pytest.raises(Problem) as raised:
        judge(message)
    assert raised.value.code == "bad_request"


def test_the_headers_must_agree_with_the_body():
    agreeing = [(b"mcp-method", b"tools/call"), (b"mcp-name", b"=?base64?c2VhcmNo?=")]
    assert judge(call("search"), agreeing).cost == 5
    for message in (call("help"), {"id": 1, "method": "ping"}, {"id": 1, "result": {}}):
        with pytest.raises(Problem):
            judge(message, agreeing)


def test_get_and_delete_are_free_and_have_no_body():
    assert judge(b"", method=b"GET").cost == judge(b"", method=b"DELETE").cost == 0
    with pytest.raises(Problem):
        judge(call("search"), method=b"GET")


@pytest.mark.parametrize("padding", [0, 70_000])
@pytest.mark.parametrize(
    ("answer", "is_given_back"),
    [
        ({"id": 7, "result": {"content": [], "isError": False}}, False),
        ({"id": 7, "result": {"content": [], "isError": True}}, True),
        ({"id": 7, "result": {"resultType": "input_required", "inputRequests": {"a": {}}}}, True),
        ({"id": 7, "error": {"code": -32602}}, True),
        ({"id": None, "error": {"code": -32700}}, True),
        ({"id": 8, "error": {"code": -32602}}, False),
        ({"id": 7, "error": {"code": -32800, "message": "Stopped"}}, False),
        ({"id": 7, "error": {"code": 0, "message": "Request cancelled"}}, False),
        ({"id": 7, "error": {"code": 0, "message": "That order cannot be cancelled"}}, True),
        ({"id": 7, "result": {}, "error": None}, False),
        ({"id": 7, "result": {"structuredContent": {"isError": True, "error": {}}}}, False),
        ({"id": 7, "result": {"content": [{"text": '"isError": true'}]}}, False),
        ({"method": "notifications/message", "params": {"error": {}}}, False),
    ],
    ids=str,
)
def test_only_the_calls_own_error_or_question_gives_it_back(answer, is_given_back, padding):
    answer = {"padding": "x" * padding} | answer
    progress = {"method": "notifications/progress", "params": {}}
    for headers, body in ((JSON, json.dumps(answer).encode()), (SSE, events(progress, answer))):
        outcome = ToolOutcome(judge(call("search")))
        reader = AnswerReader(headers, RESULT_KEYS, outcome.read)
        assert b"".join(map(reader.feed, split(body, [3, -9]))) + reader.finish() == body
        assert outcome.is_given_back == is_given_back


def test_an_error_after_the_result_gives_nothing_back():
    outcome = ToolOutcome(judge(call("search")))
    stream = events({"id": 7, "result": {}}, {"id": 7, "error": {"code": 1}})
    AnswerReader(SSE, RESULT_KEYS, outcome.read).feed(stream)
    assert not outcome.is_given_back
