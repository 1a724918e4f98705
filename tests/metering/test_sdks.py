"""The official SDKs, through the sandbox's gate to its sample API."""

from contextlib import asynccontextmanager
from math import ceil

import anthropic
import httpx2
import mcp
import openai
import pytest
from mcp.client.streamable_http import streamable_http_client

from tests.customers import made_by_operator
from tests.gate.gateways import used
from tests.waiting import wait_for

HELLO = [{"role": "user", "content": "one two three four"}]
LONG = [{"role": "user", "content": "word " * 38}]
SCHEMA = {"type": "object", "properties": {"text": {"type": "string"}}}


def price(input_tokens, output_tokens):
    return ceil(input_tokens / 4 + output_tokens)


class Bill:
    def __init__(self, stack):
        self.customer = made_by_operator(stack, "enterprise")
        self.url, self.total = stack.info["gateway"], 0
        self.link = f"{self.url}/dashboard/billing"

    def grows_by(self, units):
        self.total += units
        wait_for(lambda: used(self.customer) >= self.total, what="the charge")
        assert used(self.customer) == self.total

    def options(self, path=""):
        http = httpx2.Client(trust_env=False, verify=False)
        return {"base_url": self.url + path, "api_key": self.customer.key, "http_client": http}


@pytest.fixture
def bill(stack):
    return Bill(stack)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of the Completions API
def test_openai(bill):
    client = openai.OpenAI(**bill.options("/v1"))
    chat = client.chat.completions

    raw = chat.with_raw_response.create(model="sample", messages=HELLO)
    assert raw.parse().choices[0].message.content == "You said: one two three four"
    assert raw.headers["x-keytoll-cost"] == "7"
    bill.grows_by(price(4, 6))

    # Code that did not ask for usage takes it that every chunk has a choice.
    stream = chat.create(model="sample", messages=HELLO, stream=True)
    assert "".join(chunk.choices[0].delta.content or "" for chunk in stream).endswith("four")
    bill.grows_by(price(4, 6))

    tools = [{"type": "function", "function": {"name": "note", "parameters": SCHEMA}}]
    usage = {"include_usage": True}
    with chat.stream(model="sample", messages=HELLO, tools=tools, stream_options=usage) as stream:
        called = stream.get_final_completion()
    assert called.choices[0].message.tool_calls[0].function.name == "note"
    bill.grows_by(price(called.usage.prompt_tokens, called.usage.completion_tokens))

    with client.responses.stream(model="sample", input="one two three four") as stream:
        assert stream.get_final_response().output_text.endswith("four")
    bill.grows_by(price(4, 6))
    tools = [{"type": "function", "name": "note", "parameters": SCHEMA}]
    assert client.responses.create(model="sample", input="a", tools=tools).output[0].name == "note"
    bill.grows_by(price(1, 2))
    assert client.completions.create(model="sample", prompt="a").choices[0].text == "You said: a"
    bill.grows_by(price(1, 3))
    assert len(client.embeddings.create(model="sample", input=["a b c d e", "f"]).data) == 2
    bill.grows_by(price(6, 0))

    with chat.create(model="sample", messages=LONG, stream=True) as stream:
        next(stream)
    bill.grows_by(price(38, 40))

    with pytest.raises(openai.BadRequestError, match="These are sold: sample"):
        chat.create(model="other", messages=HELLO)
    with pytest.raises(openai.AuthenticationError, match="/dashboard/pricing"):
        client.with_options(api_key="wrong").chat.completions.create(model="other", messages=HELLO)
    bill.customer.set_limits(monthly_calls=bill.total)
    with pytest.raises(openai.RateLimitError, match=bill.link) as refused:
        chat.create(model="sample", messages=HELLO)
    assert refused.value.code == "quota_exceeded" and "actions" in refused.value.body
    assert refused.value.response.request.headers["x-stainless-retry-count"] == "0"
    bill.grows_by(0)


def test_anthropic(bill):
    messages = anthropic.Anthropic(**bill.options()).messages
    request = {"model": "sample", "max_tokens": 1000}

    assert messages.create(**request, messages=HELLO).content[0].text.endswith("four")
    bill.grows_by(price(4, 6))

    tools = [{"name": "note", "input_schema": SCHEMA}]
    with messages.stream(**request, messages=HELLO, tools=tools) as stream:
        assert stream.get_final_message().content[0].input == {"text": "one two three four"}
    bill.grows_by(price(4, 5))

    with messages.stream(**request, messages=LONG) as stream:
        next(iter(stream.text_stream))
    bill.grows_by(price(38, 40))

    bill.customer.set_limits(monthly_calls=bill.total + 20)
    cut = messages.create(**request, messages=[{"role": "user", "content": "a " * 20}])
    assert cut.stop_reason == "max_tokens"
    bill.grows_by(price(20, cut.usage.output_tokens))

    bill.customer.set_limits(monthly_calls=0)
    with pytest.raises(anthropic.APIStatusError, match=bill.link) as refused:
        messages.create(**request, messages=HELLO)
    assert refused.value.status_code == 402
    assert refused.value.body["error"]["type"] == "billing_error"


@asynccontextmanager
async def mcp_client(url, key, mode):
    headers = {"Authorization": f"Bearer {key}"}
    async with (
        httpx2.AsyncClient(headers=headers, trust_env=False, verify=False) as http,
        mcp.Client(streamable_http_client(f"{url}/mcp", http_client=http), mode=mode) as client,
    ):
        yield client


@pytest.mark.parametrize("mode", ["auto", "legacy"])
async def test_mcp(bill, mode):
    async with mcp_client(bill.url, bill.customer.key, mode) as client:
        assert [tool.name for tool in (await client.list_tools()).tools] == ["echo", "search"]
        bill.grows_by(0)
        assert (await client.call_tool("search", {"query": "ar"})).content[0].text == "Earth, Mars"
        bill.grows_by(5)
        assert not (await client.call_tool("echo", {"text": "a"})).is_error
        bill.grows_by(1)

        assert (await client.call_tool("search", {"query": "Pluto"})).is_error
        with pytest.raises(mcp.MCPError, match="no tool"):
            await client.call_tool("other", {})
        wait_for(lambda: used(bill.customer) == bill.total, what="the refunds")

        bill.customer.set_limits(monthly_calls=bill.total + 4)
        refused = await client.call_tool("search", {"query": "ar"})
        assert refused.is_error and bill.link in refused.content[0].text
        assert refused.meta["keytoll/refusal"]["error"] == "quota_exceeded"
        assert not (await client.call_tool("echo", {"text": "a"})).is_error

        bill.customer.set_limits(monthly_calls=0)
        assert bill.link in (await client.call_tool("echo", {"text": "a"})).content[0].text
        assert len((await client.list_tools()).tools) == 2
    bill.grows_by(1)
