"""What is measured, and what is compared with what. A new row is a Trial and a Comparison here.

A new route also needs its rule in keytoll.toml and its answer in nginx-upstream.conf.
"""

from dataclasses import dataclass

FEW, MANY = 1000, 100_000
STREAMS = 10_000


@dataclass(frozen=True)
class Trial:
    title: str
    server: str  # a property of Contenders
    path: str = "/v1/brands"
    keys: int = FEW
    connections: int = 64
    body: str | None = None  # makes it a POST
    cost: int = 1  # the units that each call must be counted as
    flooded: bool = False


@dataclass(frozen=True)
class Comparison:
    title: str
    ours: Trial
    theirs: Trial
    figure: str = "rate"  # a field of Run


PROXY = Trial("Proxied by the gate", "gateway")
LUA = Trial("nginx + Lua + Redis", "nginx_with_lua")
PLAIN = Trial("nginx as a plain proxy", "plain_nginx")
RELEASED = Trial("Proxied by the gate of 0.1", "released_gateway")
CHECK = Trial("`/gate/check`", "gateway", "/gate/check")
CHECK_MANY = Trial("`/gate/check`, 100,000 keys", "crowded_gateway", "/gate/check", keys=MANY)
FLOODED = Trial("`/gate/check`, in a flood", "gateway", "/gate/check", flooded=True)
EMPTY = Trial("Empty ASGI app", "empty_app", "/gate/check")
USUAL = Trial("FastAPI + slowapi + Motor", "usual_app", "/gate/check")
LARGE = Trial("1 MB through the gate", "gateway", "/v1/megabyte", connections=16)
LARGE_LUA = Trial("1 MB through nginx + Lua", "nginx_with_lua", "/v1/megabyte", connections=16)
ALONE = Trial("Proxied by the gate, one call at a time", "gateway", connections=1)
ALONE_LUA = Trial("nginx + Lua + Redis, one call at a time", "nginx_with_lua", connections=1)

_CHAT = '{"model": "smol", "messages": [{"role": "user", "content": "Say hello to the world."}]}'
_TOOL = '{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "search"}}'
FIXED = Trial("A fixed cost, beside metered routes", "metering_gateway")
STATED = Trial("A cost stated in a header", "metering_gateway", "/v1/scrape", cost=3)
MCP = Trial("An MCP tool", "metering_gateway", "/mcp", body=_TOOL)
LLM = Trial("An LLM route", "metering_gateway", "/v1/chat/completions", body=_CHAT, cost=30)
LITELLM = Trial("LiteLLM's proxy", "litellm", LLM.path, keys=1, body=_CHAT)

ROWS = {
    "proxy": [
        Comparison("Proxied calls a second, against nginx + Lua + Redis", PROXY, LUA),
        Comparison("Their p99 latency, against the same", PROXY, LUA, "p99"),
    ],
    "check": [Comparison("Checks a second, against an empty ASGI app", CHECK, EMPTY)],
    "redis": [Comparison("Redis's CPU for a call, against 0.1", PROXY, RELEASED, "redis_cpu")],
    "keys": [Comparison("Checks with 100,000 active keys, against 1,000", CHECK_MANY, CHECK)],
    "megabyte": [Comparison("1 MB answers a second, against nginx + Lua", LARGE, LARGE_LUA)],
    "alone": [Comparison("A lone call's latency, against nginx + Lua", ALONE, ALONE_LUA, "p50")],
    "flood": [Comparison("Checks in a flood of made-up keys, against none", FLOODED, CHECK)],
    "plain": [Comparison("Proxied calls a second, against nginx with no check", PROXY, PLAIN)],
    "usual": [Comparison("Checks a second, against FastAPI + slowapi + Motor", CHECK, USUAL)],
    "fixed": [Comparison("A fixed cost beside metered routes, against none", FIXED, PROXY)],
    "metered": [
        Comparison("A cost stated in a header, against a fixed cost", STATED, FIXED),
        Comparison("MCP tool calls, against a fixed cost", MCP, FIXED),
        Comparison("LLM calls, against a fixed cost", LLM, FIXED),
    ],
    "litellm": [Comparison("LLM calls a second, against LiteLLM's proxy", LLM, LITELLM)],
}
