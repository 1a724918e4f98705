"""An MCP server with two tools and no sessions, for clients with `initialize` and without."""

from aiohttp import web
from pydantic import BaseModel

from keytoll_sandbox.sample_api import toy_model
from keytoll_sandbox.sample_api.toy_model import Json
from keytoll_sandbox.stand_in import parse

_WITH_INITIALIZE = ("2025-03-26", "2025-06-18", "2025-11-25")
_CAPABILITIES: Json = {"tools": {}}
_NOT_CACHED = {"cacheScope": "private", "ttlMs": 0}
_METHOD_NOT_FOUND, _INVALID_PARAMS = -32601, -32602
_PLANETS = ("Mercury", "Venus", "Earth", "Mars", "Jupiter", "Saturn", "Uranus", "Neptune")
_TOOLS = {
    "echo": ("text", "Returns the text."),
    "search": ("query", "Finds the planets whose names contain the query, and fails if none do."),
}


class Message(BaseModel):
    id: str | int | None = None
    method: str | None = None
    params: Json = {}


async def answer(request: web.Request) -> web.StreamResponse:
    if request.method != "POST":
        raise web.HTTPMethodNotAllowed(request.method, ["POST"])
    message = await parse(request, Message)
    if message.id is None or message.method is None:
        return web.Response(status=202)
    response = {"jsonrpc": "2.0", "id": message.id, **_respond(message.method, message.params)}
    if message.method == "tools/call" and "event-stream" in request.headers.get("Accept", ""):
        return await toy_model.stream(request, [response])
    return web.json_response(response)


def _respond(method: str, params: Json) -> Json:
    match method:
        case "server/discover":
            return _result(
                supportedVersions=["2026-07-28"], capabilities=_CAPABILITIES, **_NOT_CACHED
            )
        case "initialize":
            asked = params.get("protocolVersion")
            version = asked if asked in _WITH_INITIALIZE else _WITH_INITIALIZE[-1]
            server = {"name": "sample", "version": "1"}
            return _result(protocolVersion=version, capabilities=_CAPABILITIES, serverInfo=server)
        case "ping":
            return _result()
        case "tools/list":
            return _result(tools=list(map(_describe, _TOOLS)), **_NOT_CACHED)
        case "tools/call":
            return _call(str(params.get("name")), params.get("arguments"))
    return {"error": {"code": _METHOD_NOT_FOUND, "message": f"There is no method {method}."}}


def _describe(name: str) -> Json:
    argument, description = _TOOLS[name]
    properties = {argument: {"type": "string"}}
    schema = {"type": "object", "properties": properties, "required": [argument]}
    return {"name": name, "description": description, "inputSchema": schema}


def _call(name: str, arguments: object) -> Json:
    if name not in _TOOLS:
        return {"error": {"code": _INVALID_PARAMS, "message": f"There is no tool {name}."}}
    argument, _ = _TOOLS[name]
    text = arguments.get(argument) if isinstance(arguments, dict) else None
    if not isinstance(text, str):
        return _text(f"Give {argument}, a string.", failed=True)
    if name == "echo":
        return _text(text)
    found = [planet for planet in _PLANETS if text.lower() in planet.lower()]
    return _text(", ".join(found) or "No planet has that in its name.", failed=not found)


def _text(text: str, failed: bool = False) -> Json:
    return _result(content=[{"type": "text", "text": text}], isError=failed)


def _result(**members: object) -> Json:
    return {"result": {"resultType": "complete", **members}}
