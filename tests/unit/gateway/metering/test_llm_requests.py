"""What the gate prices is what the upstream runs, and it fits the hold."""

import gzip
import json
import math
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.metering import request_body
from keytoll_gateway.gate.metering.llm.endpoints import Endpoint
from keytoll_gateway.gate.metering.llm.prices import Tokens
from tests.unit.gateway.metering.calls import (
    CHAT,
    COMPLETIONS,
    EMBEDDINGS,
    MAX_COST,
    MESSAGES,
    RESPONSES,
    judge,
    price_list,
)


def refusal(*arguments, **members):
    with pytest.raises(Problem) as raised:
        judge(*arguments, **members)
    assert raised.value.code == "bad_request"
    return raised.value.message


def forwarded(request, budget=None):
    return json.loads(request.fit(budget or request.hold))


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (b'{"model": "smol", "model": "big"}', "same key twice"),
        (b'{"model": "smol", "mod\\u0065l": "big"}', "same key twice"),
        (b'{"model": "smol", "stream_options": {"a": 1, "a": 2}}', "same key twice"),
        (b'{"model": "smol", "Model": "big"}', 'Spell the key "model"'),
        (b'{"model": "smol", "model\\u0000": "big"}', 'Spell the key "model"'),
        (b'{"model": "smol", "\\u017ftream": true}', 'Spell the key "stream"'),
        (b'{"model": "smol", "max_to\\u212aens": 9}', 'Spell the key "max_tokens"'),
        (b'{"model": "smol", "stream_options": {"Include_Usage": false}}', "include_usage"),
        (b'{"model": "smol"} {"model": "big"}', "not valid JSON"),
        (b'{"model": "smol", /* */ "n": 1}', "not valid JSON"),
        (b'{"model": "smol", "top_p": NaN}', "not valid JSON"),
        (b'{"model": "smol", "top_p": 1e999}', "too large"),
        (b'{"model": "smol", "metadata": {"a": [1e999]}}', "too large"),
        (b'{"model": "smol", "seed": %b}' % (b"9" * 5000), "not valid JSON"),
        (b'{"model": "smol", "prompt": "\xff"}', "UTF-8"),
        (b'\xef\xbb\xbf{"model": "smol"}', "UTF-8"),
        ('{"model": "smol"}'.encode("utf-16-le"), "UTF-8"),
        (gzip.compress(b'{"model": "smol"}', mtime=0), "UTF-8"),
        (b"", "not valid JSON"),
        (b'[{"model": "smol"}]', "one JSON object"),
        (b"[" * 5000, "too deeply"),
        (b'{"model": "smol", "a": %b%b}' % (b"[" * 200, b"]" * 200), "100 deep"),
        (b'{"a": [%b0]}' % (b"0," * 400_000), "400,000"),
        (b'{"a": [%b0]}' % (b"{}," * 50_001), "50,000"),
    ],
    ids=lambda value: ascii(value)[:50],
)
def test_a_body_with_no_single_reading_is_refused(body, reason):
    assert reason in refusal(raw=body)


@pytest.mark.parametrize(
    "header",
    [
        (b"content-encoding", b"gzip"),
        (b"content-encoding", b"identity, br"),
        (b"content-type", b"application/json; charset=utf-7"),
        (b"content-type", b'application/json; charset=utf-8; CHARSET="utf-16"'),
        (b"upgrade", b"WebSocket"),
    ],
)
def test_a_header_that_changes_how_the_body_reads_is_refused(header):
    harmless = [(b"content-type", b'text/json; charset="UTF-8"'), (b"upgrade", b"h2c")]
    request_body.check_headers(harmless)
    with pytest.raises(Problem):
        request_body.check_headers([*harmless, header])


@pytest.mark.parametrize(
    ("members", "reason"),
    [
        ({"model": "big"}, "'big' has no price. These are sold: smol, cached"),
        ({"model": "SMOL"}, "has no price"),
        ({"model": None}, "Name a model"),
        ({"model": ["smol"]}, "Name a model"),
        ({"model": "embed"}, "embeddings only"),
        ({"background": True}, "background cannot be metered"),
        ({"background": "true"}, "background cannot be metered"),
        ({"models": ["big"]}, "another model"),
        ({"service_tier": "priority"}, "standard service_tier"),
        ({"speed": "fast"}, "standard speed"),
        ({"tools": [{"type": "web_search_20250305"}]}, "runs on the server"),
        ({"context_management": {"edits": [{"type": "compact_20260112"}]}}, "Compaction"),
        ({"stream": "true"}, "true or false"),
        ({"stream": 1}, "true or false"),
        ({"stream": True, "stream_options": "none"}, "an object"),
        ({"stream": True, "stream_options": {"include_usage": "no"}}, "true or false"),
        ({"max_tokens": "9999"}, "whole number"),
        ({"n_predict": True}, "whole number"),
        ({"n": "9"}, "whole number"),
        ({"n": 0}, "at least 1"),
        ({"best_of": 129}, "at most 128"),
        ({"path": RESPONSES, "n": 2}, "at most 1 "),
        ({"query": b"?a=1&%4Dodel=big"}, "not in the query"),
        ({"query": b"?model=big"}, "not in the query"),
        ({"prompt": "word " * 20_000}, "estimated at 25,000 tokens"),
        ({"prompt": "1" * 20_001}, "estimated at 20,001 tokens"),
    ],
    ids=lambda value: str(value)[:50],
)
def test_what_cannot_be_metered_is_refused_with_the_reason(members, reason):
    assert reason in refusal(**members)


def test_a_request_that_fits_is_forwarded_byte_for_byte():
    body = b'{ "model":"smol", "max_tokens": 9, "top_p": 1.00, "tools": [{"type": "function"}]}'
    request = judge(raw=body, query=b"?beta=true")
    assert request.fit(request.hold) == body


def test_a_changed_request_keeps_all_else():
    members = {"messages": [{"content": "é \ud83d 😀"}], "seed": 2**70, "top_p": 0.1}
    assert members.items() <= forwarded(judge(**members)).items()


def test_a_name_comes_before_a_glob_and_a_long_glob_before_a_short_one():
    prices = price_list({name: {"input": 1} for name in ("*", "gpt-*", "gpt-big*", "gpt-big")})
    found = [prices.find(name).name for name in ("gpt-big", "gpt-big-2", "gpt-a", "other")]
    assert found == ["gpt-big", "gpt-big*", "gpt-*", "*"]


@pytest.mark.parametrize(
    "name", ["BIG", "big ", "big:latest", "library/big", "registry.ollama.ai/library/Big:latest"]
)
def test_another_spelling_of_a_dear_model_does_not_get_a_cheap_globs_price(name):
    with pytest.raises(Problem) as raised:
        price_list({"*": {"input": 1}, "big": {"input": 100}}).find(name)
    assert "may mean big" in raised.value.message


PRICE = st.decimals(0, 10**9, places=12)
COUNT = st.integers(0, 10**9)


@given(st.tuples(PRICE, PRICE, PRICE, PRICE), st.tuples(COUNT, COUNT, COUNT, COUNT))
def test_a_calls_sum_is_exact_and_rounded_up_once(prices, counts):
    model = price_list({"m": dict(zip(Tokens._fields, prices, strict=True))}).find("m")
    exact = sum(Fraction(price) * count for price, count in zip(prices, counts, strict=True))
    assert model.cost(Tokens(*counts)) == math.ceil(exact)


def test_the_prices_of_the_cache_default_to_that_of_input():
    model = price_list({"m": {"input": Decimal("0.1")}}).find("m")
    assert model.cost(Tokens(10, 10, 10)) == 3


def test_a_small_call_holds_its_own_worst_case_so_that_many_fit_a_budget():
    request = judge(max_tokens=10)
    assert request.input_tokens + 40 <= request.hold < 80
    assert request.needed == request.input_tokens + 4


@pytest.mark.parametrize("text", ["a " * 1000, "xqzj" * 500, "\N{GRINNING FACE}" * 500])
def test_the_hold_covers_text_that_takes_a_token_for_every_byte(text):
    request = judge(messages=[{"role": "user", "content": text}], max_tokens=1)
    assert request.needed < 1100 and 2004 <= request.hold < 2050


@pytest.mark.parametrize(
    "members",
    [
        {},
        {"max_tokens": None},
        {"max_tokens": 1, "n_predict": -1},
        {"max_tokens": 10**30},
        {"path": RESPONSES, "max_output_tokens": 1, "previous_response_id": "resp_1"},
        {"path": RESPONSES, "max_output_tokens": 1, "conversation": "conv_1"},
        {"path": RESPONSES, "max_output_tokens": 1, "prompt": {"id": "pmpt_1"}},
        {"path": RESPONSES, "max_output_tokens": 1, "input": [{"type": "item_reference"}]},
    ],
    ids=str,
)
def test_a_call_with_no_known_worst_case_holds_max_cost(members):
    assert judge(**members).hold == MAX_COST


def test_an_image_is_not_estimated_by_its_base64_but_a_tools_schema_is():
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * 10**6}}
    request = judge(messages=[{"role": "user", "content": [image]}], max_tokens=1)
    assert request.input_tokens < 1100 and request.hold == MAX_COST
    assert "estimated" in refusal(tools=[{"type": "function", "function": image}])


def test_the_hold_is_priced_at_the_dearest_kind_of_input():
    request = judge(MESSAGES, model="cached", system="word " * 800, max_tokens=1)
    assert request.hold >= request.input_tokens * 1.25 + 5


def test_the_routes_cost_is_needed_to_start():
    request = judge(cost=500, max_tokens=1)
    assert (request.needed, request.hold) == (500, 500)


# The name that wins at each server, when a request has several.
PRECEDENCE = {
    CHAT: [
        ("max_completion_tokens", "max_tokens"),  # vLLM
        ("max_tokens",),  # Ollama
        ("n_predict", "max_completion_tokens", "max_tokens"),  # llama.cpp
    ],
    COMPLETIONS: [("max_tokens",), ("n_predict", "max_completion_tokens", "max_tokens")],
    RESPONSES: [
        ("max_output_tokens",),
        ("n_predict", "max_completion_tokens", "max_output_tokens"),
    ],
    MESSAGES: [("max_tokens",)],
}
NAMES = ("max_tokens", "max_completion_tokens", "max_output_tokens", "n_predict")
LIMIT = st.none() | st.integers(-2, 300) | st.sampled_from([2**31, 2**64, 50.0])


@pytest.mark.parametrize("path", PRECEDENCE)
@given(
    limits=st.dictionaries(st.sampled_from(NAMES), LIMIT),
    copies=st.dictionaries(st.sampled_from(["n", "best_of", "n_cmpl"]), st.integers(1, 5)),
    prompts=st.integers(1, 3),
    spare=st.integers(0, 2000),
)
def test_no_server_can_write_more_than_the_budget_pays_for(path, limits, copies, prompts, spare):
    members = limits | (copies if path in (CHAT, COMPLETIONS) else {})
    sequences = max(members.get(name, 1) for name in ("n", "best_of", "n_cmpl"))
    if path == COMPLETIONS:
        members["prompt"] = ["Hello"] * prompts
        sequences *= prompts
    request = judge(path, **members)
    budget = min(request.needed + spare, request.hold)
    sent = forwarded(request, budget)
    for names in PRECEDENCE[path]:
        limit = next(sent[name] for name in names if name in sent)
        assert type(limit) is int and limit >= 1
        assert request.input_tokens + 4 * limit * sequences <= budget


def test_the_limit_is_lowered_no_more_than_it_must_be():
    request = judge(max_tokens=1000, options={"num_predict": -1})
    sent = forwarded(request, request.input_tokens + 403)
    assert (sent["max_tokens"], sent["options"]) == (100, {"num_predict": 100})
    assert forwarded(judge(max_completion_tokens=7))["max_tokens"] == 7


def test_a_models_own_limit_bounds_the_hold():
    request = judge(model="short")
    assert request.hold == judge(max_tokens=50).hold < 250
    assert forwarded(request)["max_tokens"] == 50


def test_free_output_needs_no_limit():
    assert "max_tokens" not in forwarded(judge(model="prompts-only"))


def test_openai_itself_gets_only_the_name_that_all_its_models_take():
    sent = forwarded(judge(upstream="https://api.openai.com"))
    assert "max_completion_tokens" in sent and "max_tokens" not in sent


def test_a_budget_for_thinking_stays_below_a_lowered_limit():
    request = judge(MESSAGES, max_tokens=9000, thinking={"type": "enabled", "budget_tokens": 8000})
    sent = forwarded(request, request.input_tokens + 8000)
    assert (sent["max_tokens"], sent["thinking"]["budget_tokens"]) == (2000, 1999)


@pytest.mark.parametrize("path", [CHAT, COMPLETIONS])
@pytest.mark.parametrize("options", [None, {}, {"include_usage": False}, {"include_usage": None}])
def test_usage_is_forced_on(path, options):
    sent = forwarded(judge(path, stream=True, stream_options=options))
    assert sent["stream_options"] == {"include_usage": True}


def test_usage_is_not_asked_for_where_that_is_an_error():
    for request in (judge(), judge(RESPONSES, stream=True), judge(MESSAGES, stream=True)):
        assert "stream_options" not in forwarded(request)


def test_embeddings_hold_their_input_alone():
    request = judge(EMBEDDINGS, model="embed", input=[[1] * 500, [2] * 500])
    assert request.hold == 20 and forwarded(request).keys() == {"model", "input"}


def test_under_a_wildcard_only_the_known_apis_pass():
    assert judge("/v1/Responses/", match="POST /v1/*").endpoint is Endpoint.RESPONSES
    for path in ("/v1/images/generations", "/v1/responses%3F/embeddings", "/v1/infill#/responses"):
        assert "cannot be metered" in refusal(path, match="POST /v1/*")


def test_on_a_path_of_the_sellers_naming_the_body_tells_the_api():
    assert judge("/ask").endpoint is Endpoint.CHAT
    assert judge("/ask", input="a").endpoint is Endpoint.RESPONSES
    assert judge("/ask", input="a", model="embed").endpoint is Endpoint.EMBEDDINGS


KEYS = st.sampled_from([*NAMES, "n", "type", "tools", "options", "thinking", "prompt", "stream"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)


@given(st.sampled_from(list(PRECEDENCE)), st.dictionaries(KEYS, VALUES, max_size=3))
def test_any_body_is_refused_or_forwarded_as_json(path, members):
    try:
        request = judge(path, **members)
    except Problem as problem:
        assert problem.code == "bad_request"
    else:
        assert request.needed <= request.hold <= MAX_COST
        assert request_body.parse(request.fit(request.needed))["model"] == "smol"
