"""Requests and answers for the tests of metering."""

import json
from itertools import pairwise

from keytoll_catalog.models import ModelPrice
from keytoll_catalog.routes import RouteRule
from keytoll_gateway.gate.metering.answers.reader import AnswerReader
from keytoll_gateway.gate.metering.llm.prices import PriceList
from keytoll_gateway.gate.metering.llm.request import LlmRoute
from keytoll_gateway.gate.metering.llm.usage import USAGE_KEYS, UsageTally

CHAT, COMPLETIONS, RESPONSES = "/v1/chat/completions", "/v1/completions", "/v1/responses"
EMBEDDINGS, MESSAGES = "/v1/embeddings", "/v1/messages"
HELLO = [{"role": "user", "content": "Hello"}]
MAX_COST = 20_000
MODELS = {
    "smol": {"input": "1", "cached_input": "0.1", "output": "4"},
    "cached": {"input": "1", "cached_input": "0.1", "cache_write": "1.25", "output": "5"},
    "embed": {"input": "0.02"},
    "short": {"input": "1", "output": "4", "max_output_tokens": 50},
    "prompts-only": {"input": "1", "output": "0"},
}
JSON = [(b"content-type", b"application/json")]
SSE = [(b"content-type", b"text/event-stream; charset=utf-8")]


def price_list(models):
    return PriceList({name: ModelPrice(**prices) for name, prices in models.items()})


def judge(path=CHAT, raw=None, match=None, query=b"", upstream="http://model", cost=1, **members):
    api_format = "anthropic" if path == MESSAGES else "openai"
    rule = RouteRule(match=match or f"POST {path}", format=api_format, cost=cost, max_cost=MAX_COST)
    if not members.keys() & {"prompt", "input"}:
        members.setdefault("messages", HELLO)
    body = json.dumps({"model": "smol", **members}).encode() if raw is None else raw
    return LlmRoute(rule, price_list(MODELS), upstream).judge(b"POST", path.encode(), query, body)


def events(*messages, end="\n"):
    texts = [each if isinstance(each, str) else json.dumps(each) for each in messages]
    return "".join(f"data: {text}{end}{end}" for text in texts).encode()


def delta(text, **members):
    choice = {"index": 0, "delta": {"content": text}, "finish_reason": None}
    return {"choices": [choice], "usage": None, **members}


def usage(prompt, completion, **members):
    return {"prompt_tokens": prompt, "completion_tokens": completion, **members}


def split(data, cuts):
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    return [data[start:end] for start, end in pairwise(edges)]


def open_meter(request, headers):
    request.fit(request.hold)
    tally = UsageTally(request)
    return tally, AnswerReader(headers, USAGE_KEYS, tally.read, request.usage_is_forced)


def meter(request, headers, *pieces):
    """The charge, and the bytes that the client gets."""
    tally, reader = open_meter(request, headers)
    passed = b"".join(map(reader.feed, pieces)) + reader.finish()
    return tally.charge(), passed
