"""The toy model in OpenAI's formats: Chat, Completions, Responses and Embeddings."""

import hashlib
import secrets
import time
from collections.abc import Iterator

from aiohttp import web

from keytoll_sandbox.sample_api import toy_model
from keytoll_sandbox.sample_api.toy_model import Json, Reply, Request


async def models(request: web.Request) -> web.Response:
    model = {"id": toy_model.NAME, "object": "model", "created": 0, "owned_by": "sandbox"}
    return web.json_response({"object": "list", "data": [model]})


async def chat(request: web.Request) -> web.StreamResponse:
    asked = await toy_model.read_request(request)
    reply = toy_model.reply_to(asked)
    call = {"index": 0, "id": _new_id("call"), "type": "function"}
    message: Json = {"role": "assistant", "content": reply.text}
    deltas: list[Json] = [{"role": "assistant"}, *({"content": each} for each in reply.tokens)]
    if reply.tool:
        function = {"name": reply.tool, "arguments": reply.text}
        message |= {"content": None, "tool_calls": [call | {"function": function}]}
        deltas = [message]
    if not asked.stream:
        return web.json_response(_completion("chat.completion", asked, reply, message=message))
    choices = [{"delta": delta} for delta in [*deltas, {}]]
    return await toy_model.stream(request, _chunks("chat.completion.chunk", asked, reply, choices))


async def completions(request: web.Request) -> web.StreamResponse:
    asked = await toy_model.read_request(request)
    reply = toy_model.reply_to(asked)
    if not asked.stream:
        return web.json_response(_completion("text_completion", asked, reply, text=reply.text))
    choices = [{"text": token} for token in [*reply.tokens, ""]]
    return await toy_model.stream(request, _chunks("text_completion", asked, reply, choices))


async def responses(request: web.Request) -> web.StreamResponse:
    asked = await toy_model.read_request(request)
    reply = toy_model.reply_to(asked)
    item: Json = {"id": _new_id("item"), "status": "completed"}
    part = {"type": "output_text", "text": reply.text, "annotations": []}
    if reply.tool:
        item |= {"type": "function_call", "call_id": _new_id("call")}
        item |= {"name": reply.tool, "arguments": reply.text}
    else:
        item |= {"type": "message", "role": "assistant", "content": [part]}
    usage = {"input_tokens": reply.input_tokens, "output_tokens": len(reply.tokens)}
    response = {
        "id": _new_id("resp"),
        "object": "response",
        "created_at": int(time.time()),
        "model": asked.model,
        "status": "incomplete" if reply.was_cut else "completed",
        "output": [item],
        "usage": usage | {"total_tokens": sum(usage.values())},
    }
    if not asked.stream:
        return web.json_response(response)
    events = _response_events(response, item, part, reply)
    numbered = (event | {"sequence_number": number} for number, event in enumerate(events))
    return await toy_model.stream(request, numbered)


async def embeddings(request: web.Request) -> web.Response:
    asked = await toy_model.read_request(request)
    texts = list(map(str, asked.input)) if isinstance(asked.input, list) else [asked.input]
    data = [
        {"object": "embedding", "index": index, "embedding": _embedding(text)}
        for index, text in enumerate(texts)
    ]
    tokens = sum(len(toy_model.tokenize(text)) for text in texts)
    usage = {"prompt_tokens": tokens, "total_tokens": tokens}
    return web.json_response({"object": "list", "model": asked.model, "data": data, "usage": usage})


def _embedding(text: str) -> list[float]:
    return [byte / 255 for byte in hashlib.sha256(text.encode()).digest()[:8]]


def _completion(kind: str, asked: Request, reply: Reply, **choice: object) -> Json:
    choice |= {"index": 0, "finish_reason": _finish_reason(reply)}
    return _envelope(kind, asked) | {"choices": [choice], "usage": _usage(reply)}


def _chunks(kind: str, asked: Request, reply: Reply, choices: list[Json]) -> Iterator[Json | str]:
    envelope = _envelope(kind, asked)
    for choice in choices:
        reason = _finish_reason(reply) if choice is choices[-1] else None
        yield envelope | {"choices": [choice | {"index": 0, "finish_reason": reason}]}
    if (asked.stream_options or {}).get("include_usage"):
        yield envelope | {"choices": [], "usage": _usage(reply)}
    yield "[DONE]"


def _response_events(response: Json, item: Json, part: Json, reply: Reply) -> Iterator[Json]:
    started: Json = response | {"status": "in_progress", "output": [], "usage": None}
    place = {"item_id": item["id"], "output_index": 0}
    yield {"type": "response.created", "response": started}
    if reply.tool:
        yield {"type": "response.output_item.added", **place, "item": item | {"arguments": ""}}
        kind = "response.function_call_arguments.delta"
    else:
        yield {"type": "response.output_item.added", **place, "item": item | {"content": []}}
        place["content_index"] = 0
        yield {"type": "response.content_part.added", **place, "part": part | {"text": ""}}
        kind = "response.output_text.delta"
    for token in reply.tokens:
        yield {"type": kind, **place, "delta": token, "logprobs": []}
    yield {"type": "response.output_item.done", "output_index": 0, "item": item}
    yield {"type": f"response.{response['status']}", "response": response}


def _envelope(kind: str, asked: Request) -> Json:
    now = int(time.time())
    return {"id": _new_id("cmpl"), "object": kind, "created": now, "model": asked.model}


def _usage(reply: Reply) -> Json:
    usage = {"prompt_tokens": reply.input_tokens, "completion_tokens": len(reply.tokens)}
    return usage | {"total_tokens": sum(usage.values())}


def _finish_reason(reply: Reply) -> str:
    if reply.was_cut:
        return "length"
    return "tool_calls" if reply.tool else "stop"


def _new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(8)}"
