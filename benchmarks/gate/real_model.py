"""Mixed calls to a real llama.cpp through the gate. Each charge is held against its counters.

Start `llama-server --metrics` with no other callers, and give its address. It takes a sandbox from
KEYTOLL_TEST_SANDBOX, or starts one.
"""

import argparse
import json
import os
import random
from collections import Counter
from contextlib import nullcontext
from typing import Any, NamedTuple

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.customers import made_by_operator
from tests.gate.gateways import used
from tests.gate.wire import Client
from tests.stack import Stack, temporary
from tests.waiting import wait_for

# Far apart, so that two errors cannot cancel. The server counts no cached input, so that is free.
_INPUT, _OUTPUT = 1, 10_000
_CONFIG = f"""
site = {{ name = "Real model", public_url = "http://127.0.0.1" }}
upstream = {{ url = "http://127.0.0.1", read_seconds = 300 }}
limits.account_per_minute = 100_000
tiers.unused.price = "0"
routes = [
    {{ match = "POST /v1/messages", format = "anthropic", max_cost = 100_000 }},
    {{ match = "POST /v1/*", format = "openai", max_cost = 100_000 }},
]
models."*" = {{ input = {_INPUT}, cached_input = 0, output = {_OUTPUT} }}
"""
_TOPICS = ("the sea", "a cat", "Paris", "π and 3.14", "日本")


class Call(NamedTuple):
    path: str
    body: dict[str, Any]
    leaves: bool


def random_call(chance: random.Random) -> Call:
    text = f"Tell me about {chance.choice(_TOPICS)}"
    limit, messages = chance.randint(2, 6), [{"role": "user", "content": text}]
    path, body = chance.choice(
        [
            ("/v1/chat/completions", {"messages": messages, "max_completion_tokens": limit}),
            ("/v1/chat/completions", {"messages": messages, "max_tokens": 1, "n_predict": -1}),
            ("/v1/completions", {"prompt": text, "max_tokens": limit}),
            ("/v1/responses", {"input": text, "max_output_tokens": limit}),
            ("/v1/messages", {"messages": messages, "max_tokens": limit}),
        ]
    )
    body |= {"model": "any", "stream": chance.random() < 0.6}
    if path.endswith("completions"):
        if body["stream"]:
            body["stream_options"] = {"include_usage": chance.random() < 0.5}
        if "n_predict" not in body and chance.random() < 0.15:
            body["n"] = 2
    return Call(path, body, leaves=chance.random() < 0.25)


def make(call: Call, gate: str, key: str) -> None:
    body = json.dumps(call.body).encode()
    with Client(gate) as client:
        client.socket.settimeout(300)
        client.start("POST", call.path, [("X-API-Key", key), ("Content-Length", len(body))], body)
        if not call.leaves:
            answer = client.answer()
            if answer.status != 200:
                raise SystemExit(f"{call}: {answer.status} {answer.body!r}")
        elif call.body["stream"]:
            client.event()


def servers_cost(server: httpx.Client) -> int:
    """Of all that it has run, by its own counters, once it is idle."""

    def read() -> dict[str, float]:
        families = text_string_to_metric_families(server.get("/metrics").raise_for_status().text)
        samples = [sample for family in families for sample in family.samples]
        return {sample.name.removeprefix("llamacpp:"): sample.value for sample in samples}

    wait_for(lambda: read()["requests_processing"] == 0, 300, "the server to be idle")
    counters = read()
    return round(
        counters["prompt_tokens_total"] * _INPUT + counters["tokens_predicted_total"] * _OUTPUT
    )


def compare(stack: Stack, url: str, calls: int) -> Counter[str]:
    customer = made_by_operator(stack, "enterprise", monthly_calls=10**12)
    server = httpx.Client(base_url=url, timeout=300, trust_env=False)
    chance, results = random.Random(1), Counter[str]()

    def totals() -> tuple[int, int, int]:
        estimates = stack.logs("gateway-replica").count("charged an estimate")
        return used(customer), servers_cost(server), estimates

    with stack.replica("gateway", _CONFIG, KEYTOLL_UPSTREAM_URL=url) as gate:
        customer.api = stack.client(customer.key, gate)
        before = totals()
        for _ in range(calls):
            call = random_call(chance)
            make(call, gate, customer.key)
            wait_for(lambda was=before[0]: used(customer) > was, 300, "the charge")
            after = totals()
            charged, due, estimates = (new - old for new, old in zip(after, before, strict=True))
            before = after
            if estimates:
                result = "a marked estimate"
            elif charged == due:
                result = "exact"
            else:
                result = "WRONG"
            if result != "exact":
                print(f"{result}: charged {charged:,}, by the server {due:,}: {call}")
            results[f"{result}, the client {'left' if call.leaves else 'stayed'}"] += 1
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url")
    parser.add_argument("--calls", type=int, default=200)
    options = parser.parse_args()
    running = os.environ.get("KEYTOLL_TEST_SANDBOX")
    with nullcontext(Stack(running)) if running else temporary() as sandbox:
        outcomes = compare(sandbox, options.url, options.calls)
    for outcome, count in sorted(outcomes.items()):
        print(f"{count:4} {outcome}")
    raise SystemExit(any("WRONG" in outcome for outcome in outcomes))
