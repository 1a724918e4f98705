"""A language model that repeats what it was told, or calls the first tool. A word is a token."""

import asyncio
import contextlib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from aiohttp import web
from pydantic import BaseModel, Field, ValidationError

Json = dict[str, Any]
NAME = "sample"
_SECONDS_PER_EVENT = 0.005


class Request(BaseModel):
    """What the formats have between them."""

    model: str
    stream: bool | None = None
    stream_options: Json | None = None
    system: Any = None
    messages: list[Json] = []
    prompt: str = ""
    input: str | list[Any] = ""
    tools: list[Json] | None = None
    max_tokens: int | None = Field(None, ge=1)
    max_completion_tokens: int | None = Field(None, ge=1)
    max_output_tokens: int | None = Field(None, ge=1)


@dataclass(frozen=True)
class Reply:
    input_tokens: int
    tokens: list[str]  # of a tool's arguments, if it calls one
    tool: str | None
    was_cut: bool

    @property
    def text(self) -> str:
        return "".join(self.tokens)


async def read_request(request: web.Request) -> Request:
    try:
        return Request.model_validate_json(await request.read())
    except ValidationError as error:
        first = error.errors()[0]
        message = f"{'.'.join(map(str, first['loc'])) or 'body'}: {first['msg']}."
        body = {"type": "error", "error": {"type": "invalid_request_error", "message": message}}
        raise web.HTTPBadRequest(text=json.dumps(body), content_type="application/json") from None


def tokenize(text: str) -> list[str]:
    return re.findall(r" ?\S+", text)


def reply_to(request: Request) -> Reply:
    items = request.input if isinstance(request.input, list) else [request.input]
    turns: list[Any] = request.messages or items
    if request.prompt:
        turns = [request.prompt]
    last = turns[-1] if turns else ""
    tool, text = None, f"You said: {_text_in(last)}"
    if request.tools and not _is_tool_result(last):
        tool = str(request.tools[0].get("function", request.tools[0]).get("name"))
        text = json.dumps({"text": _text_in(last)})
    tokens = tokenize(text)
    limit = request.max_completion_tokens or request.max_tokens or request.max_output_tokens
    input_tokens = len(tokenize(_text_in([request.system, turns])))
    return Reply(input_tokens, tokens[:limit], tool, was_cut=len(tokens[:limit]) < len(tokens))


def _text_in(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_text_in, value))
    if isinstance(value, dict):
        return _text_in(value.get("content") or value.get("text") or value.get("output"))
    return value if isinstance(value, str) else ""


def _is_tool_result(turn: Any) -> bool:
    if isinstance(turn, list):
        return any(map(_is_tool_result, turn))
    if not isinstance(turn, dict):
        return False
    kinds = ("tool", "tool_result", "function_call_output")
    return turn.get("type", turn.get("role")) in kinds or _is_tool_result(turn.get("content"))


async def stream(request: web.Request, events: Iterable[Json | str]) -> web.StreamResponse:
    """An event that has a `type` is named after it."""
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    with contextlib.suppress(ConnectionError):
        await response.prepare(request)
        for event in events:
            if isinstance(event, str):
                lines = f"data: {event}"
            elif "type" in event:
                lines = f"event: {event['type']}\ndata: {json.dumps(event)}"
            else:
                lines = f"data: {json.dumps(event)}"
            await response.write(f"{lines}\n\n".encode())
            await asyncio.sleep(_SECONDS_PER_EVENT)
    return response
